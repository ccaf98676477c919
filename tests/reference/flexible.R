# Run in this folder. Writes mgcv's log-odds for the flexible fit's columns and first priors.
suppressMessages(library(mgcv))
d <- read.csv("apistrat.csv")
w <- d$pw * sum(d$pw) / sum(d$pw^2)
standardised <- function(z) {
  z <- sweep(as.matrix(z), 2, colSums(w * as.matrix(z)) / sum(w))
  z / sqrt(sum(w * z^2) / sum(w))
}
cosines <- function(x) {
  rank <- sapply(x, function(v) sum(w[x < v]) + sum(w[x == v]) / 2) / sum(w)
  standardised(sapply(1:8, function(k) cos(pi * k * rank) / k^1.5))
}
products <- function(a, b) do.call(cbind, lapply(seq_len(ncol(a)), function(k) a[, k] * b))
meals <- d$meals %/% 10
ell <- d$ell %/% 5
type <- standardised(model.matrix(~ stype - 1, d))
m <- cosines(meals)
e <- cosines(ell)
blocks <- list(
  matrix(1, nrow(d)), standardised(meals), standardised(ell), type, m, e,
  products(m[, 1:4], e[, 1:4]), products(m[, 1:4], type), products(e[, 1:4], type)
)
prior <- rep(c(4, rep(0.5, 3), rep(0.15, 5)), sapply(blocks, ncol))
x <- do.call(cbind, blocks)
fit <- suppressWarnings(gam(
  I(d$api00 >= 650) ~ x - 1, family = binomial(), weights = w,
  paraPen = list(x = list(diag(prior^-2), sp = 1)), control = list(epsilon = 1e-13)
))
write.csv(data.frame(log_odds = round(predict(fit), 9)), "flexible.csv", row.names = FALSE, quote = FALSE)
