# Run in this folder. Writes scores and standard errors at tau = 0.1, and a logit, for adults.
# The rows are real. The lonely strata and the replicates are made up.
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
data(nhanes)
d <- transform(nhanes, age = c(10, 30, 50, 70)[as.integer(agecat)], female = RIAGENDR == 2)
d$used <- d$age >= 20 & !is.na(d$HI_CHOL)
d$part <- ifelse(d$SDMVSTRA < 80, d$SDMVPSU, 0)

hadamard <- Reduce(kronecker, rep(list(matrix(c(1, 1, 1, -1), 2)), 4))
factors <- 1 + 0.5 * hadamard[d$SDMVSTRA - 73, ] * ifelse(d$SDMVPSU == 1, 1, -1)
clustered <- function(strata) {
  svydesign(~SDMVPSU, strata = strata, weights = ~WTMEC2YR, nest = TRUE, data = d)
}
designs <- list(
  nested = clustered(~SDMVSTRA),
  lonely = clustered(~ interaction(SDMVSTRA, part, drop = TRUE)),
  fay = svrepdesign(
    data = d, weights = ~WTMEC2YR, repweights = factors * d$WTMEC2YR,
    type = "Fay", rho = 0.5, mse = TRUE
  )
)

cells <- unique(d[d$used, c("age", "female", "race")])
cells <- cells[do.call(order, cells), ]
scores <- sapply(seq_len(nrow(cells)), function(k) {
  inside <- d$used & d$age == cells$age[k] & d$female == cells$female[k] & d$race == cells$race[k]
  ifelse(inside, d$HI_CHOL - 0.1, 0) / sum(d$WTMEC2YR[d$used])
})
write.csv(
  do.call(rbind, lapply(names(designs), function(name) {
    totals <- svytotal(scores, designs[[name]])
    data.frame(design = name, cells, score = coef(totals), std_error = as.vector(SE(totals)))
  })),
  "nhanes.csv",
  row.names = FALSE
)

fit <- svyglm(
  HI_CHOL ~ age + female + factor(race),
  subset(designs$nested, used),
  family = quasibinomial(),
  control = glm.control(epsilon = 1e-14, maxit = 100)
)
terms <- lapply(names(coef(fit)), as.name)
terms[[1]] <- quote(`(Intercept)` - log(0.1 / 0.9))
scaled <- svycontrast(fit, lapply(terms, function(term) bquote((.(term)) / age)))
write.csv(
  data.frame(
    term = c("Intercept", "age", "female", sprintf("C(race)[T.%d]", 2:4)),
    raw_estimate = coef(fit),
    raw_std_error = SE(fit),
    estimate = coef(scaled),
    std_error = SE(scaled)
  ),
  "nhanes_logit.csv",
  row.names = FALSE
)
