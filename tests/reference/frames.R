# Writes frames.rds and frames.rda, with a column of each kind that R users keep.
trial <- data.frame(
  id = c(1L, 2L, NA),
  arm = factor(c("placebo", "drug", NA), levels = c("placebo", "drug")),
  town = c("Z\u00fcrich", NA, "Paris"),
  died = c(TRUE, FALSE, NA),
  marker = c(1.5, NA, -2),
  entered = as.Date(c("2020-02-29", NA, "1969-12-31")),
  seen = as.POSIXct(c("2021-06-01 00:30", NA, "2021-01-01 23:30"), tz = "Europe/Paris"),
  followed = as.difftime(c(1, NA, 2.5), units = "weeks")
)
trial$smokes <- structure(
  c(1, 2, 9),
  labels = c(never = 1, daily = 2, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
trial$notes <- list(1, 2:3, "x")
class(trial) <- c("tbl_df", "tbl", "data.frame")
others <- data.frame(id = 1:2, height = c(170, 180))
model <- list(slope = 1)
saveRDS(trial, "frames.rds")
save(others, trial, model, file = "frames.rda", compress = "xz", version = 2)
