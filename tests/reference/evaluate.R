# Writes evaluate.csv: the measures of two fixed rules on a synthetic hold-out, by svyratio.
# Run in this folder: Rscript evaluate.R. tests/pipeline/test_evaluate.py builds the same rows.
library(survey)
options(survey.replicates.mse = TRUE)
i <- 0:599
rows <- data.frame(x = i %% 7, stratum = i %/% 150, psu = i %/% 25, w = 1 + (i * 37) %% 11)
rows$y <- as.numeric((i * 53) %% 101 < 12 * rows$x + 3 * (rows$psu %% 5))
rows$g <- (i %/% 3) %% 2
repweights <- sapply(0:7, function(r) rows$w * (0.5 + ((rows$psu * (r + 3)) %/% 7) %% 2))
designs <- list(
  clusters = svydesign(~psu, strata = ~stratum, weights = ~w, data = rows),
  replicates = svrepdesign(
    data = rows, weights = ~w, repweights = repweights, type = "Fay", rho = 0.5
  )
)
tau <- 0.4
found <- NULL
for (name in names(designs)) for (rule in c("label", "best_guess")) for (group in 0:1) {
  design <- subset(designs[[name]], g == group)
  x <- design$variables$x
  y <- design$variables$y
  one <- as.numeric(x >= if (rule == "label") 4 else 3)
  zero <- as.numeric(x <= 2)
  open <- 1 - one - zero
  all <- rep(1, length(x))
  ratios <- list(
    share_one = list(one, all), share_zero = list(zero, all),
    rate_one = list(one * y, one), rate_zero = list(zero * y, zero),
    rate_open = list(open * y, open), sensitivity = list(one * y, y),
    specificity = list(zero * (1 - y), 1 - y),
    cost = list(tau * one * (1 - y) + (1 - tau) * (1 - one) * y, all)
  )
  for (measure in names(ratios)) {
    design$variables[c("top", "bottom")] <- ratios[[measure]]
    if (sum(design$variables$bottom) == 0) next
    ratio <- svyratio(~top, ~bottom, design)
    found <- rbind(found, data.frame(
      design = name, rule, g = group, measure, estimate = coef(ratio), std_error = c(SE(ratio))
    ))
  }
}
write.csv(found, "evaluate.csv", row.names = FALSE, quote = FALSE)
