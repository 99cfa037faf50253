# Writes from_r.csv: a Cox model for each reason, and a weighted survfit on split rows.
# Run in this folder. It was last run with survival 3.8.
library(survival)
people <- read.csv("people.csv")
at <- c(1, 2, 3)
people$stop <- pmin(people$time, max(at))
people$why[people$time > max(at)] <- "closed"

rows <- survSplit(Surv(stop, why == "dead") ~ ., people, cut = sort(c(1, unique(people$stop))), end = "until", event = "dead")
log_weight <- 0
for (reason in c("switch", "moved")) {
  formula <- if (reason == "switch") Surv(stop, why == reason) ~ x + z else Surv(stop, why == reason) ~ z
  fit <- coxph(formula, people, ties = "breslow")
  hazard <- function(model) {
    base <- basehaz(model, centered = FALSE)
    stepfun(base$time, c(0, base$hazard))(rows$tstart)
  }
  risk <- exp(as.matrix(rows[names(coef(fit))]) %*% coef(fit))[, 1]
  log_weight <- log_weight + risk * hazard(fit) - hazard(update(fit, . ~ 1))
}
rows$weight <- exp(log_weight)
rows$own <- 1 + rows$x + (rows$tstart >= 1) * abs(rows$z)

out <- NULL
for (name in c("weight", "own")) {
  fit <- survfit(Surv(tstart, until, dead) ~ 1, rows, weights = rows[[name]], id = id, robust = TRUE)
  curve <- summary(fit, times = at)
  out <- rbind(out, data.frame(what = paste("curve", name), id = NA, at, value = curve$surv),
               data.frame(what = paste("se", name), id = NA, at, value = curve$std.err))
}
last <- rows[rows$until == max(at) & rows$id <= 100, ]
out <- rbind(out, data.frame(what = "weight", id = last$id, at = max(at), value = last$weight))
write.csv(out, "from_r.csv", row.names = FALSE)
