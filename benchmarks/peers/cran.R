# The adapter for the peers in R: survival, prodlim, geepack, mets and riskRegression.

arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
task <- strsplit(arguments[2], " ")[[1]]
if (!suppressWarnings(require(task[2], character.only = TRUE, quietly = TRUE))) quit(status = 3)

files <- list.files(pattern = "[.]column$")
columns <- lapply(files, function(file) readBin(file, "double", file.size(file) / 8))
cohort <- as.data.frame(setNames(columns, sub("[.]column$", "", files)))
times <- 1:5
covariates <- paste0("x", 1:9)

tasks <- list(
  survfit = function() {
    t(pseudo(survfit(Surv(time, event) ~ 1, cohort, se.fit = FALSE, timefix = FALSE), times))
  },
  jackknife = function() {
    t(jackknife(prodlim(Hist(time, event) ~ 1, cohort), times = times))
  },
  multistate = function() {
    fit <- survfit(
      Surv(start, stop, factor(ifelse(to == from, 0, to), 0:3)) ~ 1, cohort,
      id = id, istate = factor(from, 1:3), se.fit = FALSE, timefix = FALSE
    )
    ill <- function(type) {
      values <- pseudo(fit, times, type = type)
      if (dim(values)[2] == length(times)) values[, , 2] else values[, 2, ]
    }
    t(cbind(ill("pstate"), ill("sojourn")))
  },
  binreg = function() {
    coef(binreg(reformulate(covariates, "Event(time, cause)"), cohort, cause = 1, time = 3))
  },
  binregATE = function() {
    binregATE(
      reformulate(c("a", covariates), "Event(time, cause)"), transform(cohort, a = factor(a)),
      cause = 1, time = 3, treat.model = reformulate(covariates, "a")
    )$difriskDR
  },
  Score = function() {
    library(prodlim)
    library(survival)
    scores <- Score(
      list(model = cohort$risk), Hist(time, cause) ~ 1, cohort, cause = 1, times = 3,
      null.model = FALSE, cens.model = "km"
    )
    c(scores$Brier$score$Brier, scores$AUC$score$AUC)
  },
  switching = function() {
    # A Cox model of switching in each arm, a weight for each row, and a curve with robust errors.
    sapply(split(cohort, cohort$treated), function(rows) {
      model <- coxph(Surv(start, stop, switch) ~ marker + age, rows)
      expected <- rows$switch - residuals(model)
      rows$weight <- exp(ave(expected, rows$id, FUN = cumsum) - expected)
      curve <- survfit(Surv(start, stop, died) ~ 1, rows, weights = weight, id = id, robust = TRUE)
      1 - summary(curve, times = 1080)$surv
    })
  },
  gee = function() {
    terms <- reformulate(covariates, "y")
    start <- c(log(-log(1 - mean(cohort$y))), rep(0, 9))
    geese(
      terms, id = id, data = cohort, mean.link = "cloglog", variance = "gaussian",
      corstr = "exchangeable", b = start
    )$beta
  }
)

seconds <- c()
while (length(seconds) < as.integer(arguments[3]) && max(seconds, 0) < 10) {
  seconds <- c(seconds, system.time(answer <- tasks[[task[3]]]())[["elapsed"]])
}
writeBin(as.double(answer), "answer")
writeBin(seconds, "seconds")
writeLines(as.character(packageVersion(task[2])), "version")
writeLines(if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "", "status")
