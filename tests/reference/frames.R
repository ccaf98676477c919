# Writes the synthetic R files that tests/sources/test_r_files.py reads. Needs haven and bit64.
library(haven)
survey <- data.frame(
  x = 1:4,
  y = c(TRUE, FALSE, NA, TRUE),
  w = c(1.5, NA, NaN, 2),
  town = c("Z\u00fcrich", iconv("K\u00f6ln", "UTF-8", "latin1"), NA, ""),
  code = as.character(c(100000L, 7L, NA, 123456789L)),
  amount = as.character(c(100000, 0.5, NA, 123456789012)),
  region = factor(c("south", "north", NA, "south"), c("south", "north")),
  health = ordered(c("good", "excellent", "fair", NA), c("fair", "good", "excellent")),
  day = as.Date(c("2021-03-08", NA, "1960-01-01", "9999-12-31")),
  moment = as.POSIXct(c("2021-07-01 00:30:00", NA, NA, NA), tz = "Europe/Berlin"),
  id = bit64::as.integer64(c("123456789012345678", "123456789012345679", NA, "-1"))
)
survey$vote <- labelled(c(1, 2, 9, tagged_na("a")), c(Yes = 1, No = 2, Refused = 9), "Voted")
survey$income <- labelled_spss(c(10, -1, 98, 99), na_values = -1, na_range = c(98, Inf))
survey$notes <- list(1, "a", NULL, function() stop("never run"))
saveRDS(survey, "frame.rds")
threshold <- 0.5
save(threshold, survey, file = "frame.rda", compress = "xz")
first <- second <- survey[1:2]
save(first, second, file = "two_frames.rda", compress = "bzip2")
