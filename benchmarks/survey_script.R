# Cell totals and standard errors from R's survey package: Rscript survey_script.R IN.csv OUT.csv TAU
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], colClasses = "numeric")
rows$u <- (rows$y - as.numeric(arguments[3])) / sum(rows$weight)
design <- svydesign(ids = ~cluster, weights = ~weight, data = rows)
totals <- svyby(~u, ~ age + drought + cohort, design, svytotal)
names(totals)[4:5] <- c("score", "std_error")
write.csv(totals, arguments[2], row.names = FALSE)
