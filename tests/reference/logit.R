# Writes diabetes_logit.csv: Rscript logit.R PATH/nhanes_2009_2012.csv
library(survey)
options(survey.lonely.psu = "adjust")
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1], na.strings = c("", "NA"))
rows <- transform(rows, y = Diabetes == "Yes", decade = floor(Age / 10) * 10, obese = BMI >= 30)
design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = rows)
fit <- svyglm(
  y ~ decade + obese + Gender,
  subset(design, Age >= 20 & WTMEC2YR > 0),
  family = quasibinomial(),
  control = glm.control(epsilon = 1e-14, maxit = 100)
)
scaled <- svycontrast(fit, list(
  quote((`(Intercept)` - log(0.1 / 0.9)) / decade),
  quote(decade / decade),
  quote(obeseTRUE / decade),
  quote(Gendermale / decade)
))
write.csv(
  data.frame(
    term = c("Intercept", "decade", "obese", "Gender[T.male]"),
    raw_estimate = coef(fit),
    raw_std_error = SE(fit),
    estimate = coef(scaled),
    std_error = SE(scaled)
  ),
  "diabetes_logit.csv",
  row.names = FALSE
)
