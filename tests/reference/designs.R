# Run in this folder. Writes scores and standard errors under several designs, at tau = 0.4.
# The schools are real. The clusters, the imputations and some population sizes are made up.
suppressMessages({library(survey); library(mitools)})
options(survey.lonely.psu = "adjust")
d <- read.csv("apistrat.csv")
d$x <- pmin(d$meals %/% 34, 2)
d$y <- d$api00 >= 650
d$psu <- d$snum %% 6
d$share <- c(E = 0.1, H = 1, M = 0.5)[d$stype]
d$zone <- ifelse(d$psu < 2 & d$stype != "M", paste(d$stype, d$psu), d$stype)
d$zones <- ifelse(d$zone == "H 0", 1, 8)
d$pair <- paste(d$stype, d$psu %/% 2)

scores <- function(design) {
  v <- design$variables
  parts <- sapply(0:2, function(x) (v$y - 0.4) * (v$x == x)) / sum(weights(design, "sampling"))
  svytotal(parts, design)
}
plain <- function(data, ...) svydesign(..., weights = ~pw, data = data, nest = TRUE)
jkn <- function(data) as.svrepdesign(plain(data, ~psu, strata = ~stype), type = "JKn", mse = TRUE)
halves <- sapply(sort(unique(d$pair)), function(p) d$pw * ifelse(d$pair == p, 2 * (d$psu %% 2), 1))
plausible <- lapply(1:3, function(m) transform(d, y = api00 + 40 * (snum %% (m + 1)) >= 690))
# Here a covariate and the weight are imputed too.
stacked <- lapply(1:3, function(m) {
  transform(plausible[[m]], x = pmin((meals + 9 * (snum %% (m + 1))) %/% 34, 2), pw = pw * (1 + m * (snum %% 2) / 10))
})
pooled <- function(sets, design) MIcombine(lapply(sets, function(data) scores(design(data))))

found <- list(
  fpc_rows = scores(plain(d, ~1, strata = ~stype, fpc = ~fpc)),
  fpc_clusters = scores(plain(d, ~psu, strata = ~stype, fpc = ~share)),
  fpc_lonely = scores(plain(d, ~psu, strata = ~zone, fpc = ~zones)),
  weightless_rows = scores(svydesign(~1, strata = ~stype, fpc = ~fpc, data = d)),
  weightless_shares = scores(svydesign(~psu, strata = ~stype, fpc = ~share, data = d, nest = TRUE)),
  weightless_clusters = scores(svydesign(~psu, strata = ~stype, fpc = ~fpc, data = d, nest = TRUE)),
  jkn = scores(jkn(d)),
  jk2 = scores(suppressWarnings(svrepdesign(data = d, repweights = halves, weights = ~pw, type = "JK2", mse = TRUE))),
  plausible_jkn = pooled(plausible, jkn),
  plausible_rows = pooled(plausible, function(data) plain(data, ~1, strata = ~stype, fpc = ~fpc)),
  stacked_rows = pooled(stacked, function(data) plain(data, ~1)),
  stacked_lonely = pooled(stacked, function(data) plain(data, ~psu, strata = ~zone)),
  stacked_logit = MIcombine(lapply(stacked, function(data) {
    svyglm(y ~ 0 + meals + I(meals^0) + ell, plain(data, ~1, strata = ~stype), family = quasibinomial(),
           control = list(epsilon = 1e-15, maxit = 100))
  }))
)
options(survey.lonely.psu = "certainty")
found$certainty <- scores(plain(d, ~psu, strata = ~zone))
rows <- lapply(names(found), function(name) {
  data.frame(design = name, score = coef(found[[name]]), std_error = sqrt(diag(as.matrix(vcov(found[[name]])))))
})
write.csv(do.call(rbind, rows), "designs.csv", row.names = FALSE, quote = FALSE)
