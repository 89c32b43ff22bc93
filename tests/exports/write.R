# Writes the simulated tables beside this file, in formats that Python cannot write as R and SAS do.
visits <- tibble::tibble(
  grade = factor(c("low", NA, "high", "low"), c("low", "high"), ordered = TRUE),
  smokes = haven::labelled_spss(c(2, 1, 9, 8), c(Yes = 1, No = 2, Refused = 9), na_values = 8),
  city = c("Zürich", "Bern", NA, "Bern"),
  seen = as.Date("2024-03-01") + c(0, 1, NA, 3)
)
saveRDS(visits, "tibble.rds")
haven::write_sas(data.frame(city = visits$city, dose = c(0, 1.5, NA, 0)), "table.sas7bdat")
system("gzip -9nf table.sas7bdat")
