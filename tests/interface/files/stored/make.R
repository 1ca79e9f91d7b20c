# Writes the R files of this folder from study.csv: Rscript make.R
# study.sas7bdat is `readstat study.dta study.sas7bdat`, of the same table saved for Stata with its dates as text.
study <- read.csv("study.csv", encoding = "UTF-8", na.strings = "")
study$seen <- as.Date(study$seen)
saveRDS(study, "plain.rds", compress = "bzip2", version = 2)

marked <- study
marked$arm <- study$arm == 1
marked$town <- factor(study$town, levels = c("Ystad", "Malmö", "Lund"))
marked$seen <- as.POSIXct(format(study$seen), tz = "UTC")
marked$income <- matrix(study$income)
marked$visits <- structure(
  ifelse(is.na(study$visits), 99, study$visits),
  na_values = 99, class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
marked$answer <- structure(c(1, 2, 2, 1), labels = c(yes = 1, no = 2), class = c("haven_labelled", "vctrs_vctr", "double"))
marked$id <- 1:4
marked$notes <- list(1, "a", 2:3, NULL)
class(marked) <- c("tbl_df", "tbl", "data.frame")
saveRDS(marked, "marked.rds", compress = "xz")

codebook <- data.frame(name = names(study))
wave2 <- transform(study, arm = 1 - arm, extra = 1)
double <- function(x) 2 * x
save(codebook, study, double, file = "workspace.RData")
save(study, wave2, file = "waves.RData", ascii = TRUE)
saveRDS(1:3, "vector.rds")
