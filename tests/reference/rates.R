# Run in this folder. Writes rates, their intervals and their differences from the first group.
# The surveys are real. In the schools, the clusters and the imputations are made up.
# Its argument is a folder with the larger surveys as CSV, under the names below.
suppressMessages({library(survey); library(mitools)})
options(survey.lonely.psu = "adjust")
larger <- function(name) read.csv(file.path(commandArgs(TRUE)[1], name))

rates <- function(design) {
  design <- subset(design, !is.na(y) & !is.na(g) & weights(design, "sampling") > 0)
  means <- svyby(~y, ~g, design, svymean, covmat = TRUE, deff = "replace")
  groups <- as.character(means$g)
  first <- groups[1]
  do.call(rbind, lapply(seq_along(groups), function(i) {
    alone <- design[design$variables$g == groups[i], ]
    ends <- confint(svyciprop(~y, alone, method = "beta"))
    less <- svycontrast(means, (seq_along(groups) == i) - (seq_along(groups) == 1))
    df <- degf(design[design$variables$g %in% c(first, groups[i]), ])
    range <- confint(less, df = df)
    data.frame(g = groups[i], estimate = coef(means)[i], std_error = SE(means)[i],
               lower = ends[1], upper = ends[2], df = degf(alone), design_effect = means$DEff.y[i],
               difference = coef(less)[1], difference_std_error = SE(less)[1],
               difference_lower = range[1], difference_upper = range[2],
               p_value = 2 * pt(-abs(coef(less)[1] / SE(less)[1]), df))
  }))
}
pooled <- function(sets, design) {
  means <- MIcombine(lapply(sets, function(data) svyby(~y, ~g, design(data), svymean, covmat = TRUE)))
  less <- cbind(-1, matrix(0, 3, 2)) + diag(3)
  data.frame(g = 0:2, estimate = coef(means), std_error = SE(means), lower = NA, upper = NA, df = NA,
             design_effect = NA, difference = less %*% coef(means),
             difference_std_error = sqrt(diag(less %*% vcov(means) %*% t(less))),
             difference_lower = NA, difference_upper = NA, p_value = NA)
}

d <- transform(read.csv("apistrat.csv"), g = pmin(meals %/% 34, 2), y = 1 * (api00 >= 600), psu = snum %% 6)
d$zone <- ifelse(d$psu < 2 & d$stype != "M", paste(d$stype, d$psu), d$stype)
plain <- function(data, ...) svydesign(..., weights = ~pw, data = data, nest = TRUE)
jkn <- function(data) as.svrepdesign(plain(data, ~psu, strata = ~stype), type = "JKn", mse = TRUE)
plausible <- lapply(1:3, function(m) transform(d, y = 1 * (api00 + 40 * (snum %% (m + 1)) >= 640)))
stacked <- lapply(1:3, function(m) {
  transform(plausible[[m]], g = pmin((meals + 9 * (snum %% (m + 1))) %/% 34, 2), pw = pw * (1 + m * (snum %% 2) / 10))
})
found <- list(
  simple = rates(svydesign(~1, weights = ~I(pw^0), data = d)),
  fpc_rows = rates(plain(d, ~1, strata = ~stype, fpc = ~fpc)),
  weightless = rates(svydesign(~1, strata = ~stype, fpc = ~fpc, data = d)),
  clusters = rates(plain(d, ~dnum)),
  lonely = rates(plain(d, ~psu, strata = ~zone)),
  jkn = rates(jkn(d)),
  plausible_jkn = pooled(plausible, jkn),
  stacked_rows = pooled(stacked, function(data) plain(data, ~1, strata = ~stype)),
  stacked_clusters = pooled(stacked, function(data) plain(data, ~psu, strata = ~zone))
)

nhanes <- transform(larger("nhanes.csv"), y = ifelse(Age >= 20, 1 * (Diabetes == "Yes"), NA), g = Race1)
found$nhanes <- rates(svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes))
recs <- transform(larger("recs.csv"), y = 1 * as.logical(ACUsed), g = Urbanicity)
found$recs <- rates(svrepdesign(data = recs, weights = ~NWEIGHT, repweights = "BRRWT[0-9]+", type = "Fay", rho = 0.5, mse = TRUE))
yrbs <- transform(larger("yrbs.csv"), y = 1 * as.logical(is_hopeless), g = year, h = paste(district, year, stratum))
found$yrbs <- rates(svydesign(~psu, strata = ~h, weights = ~weight, data = transform(yrbs, psu = as.integer(factor(paste(h, PSU))), h = as.integer(factor(h))), check.strata = FALSE))

rows <- lapply(names(found), function(name) data.frame(design = name, found[[name]]))
write.csv(do.call(rbind, rows), "rates.csv", row.names = FALSE, quote = FALSE, na = "")
