# Writes first_table.csv: each arm's means and standard deviations in survival's rotterdam, by survey.
library(survey)
data <- subset(survival::rotterdam, nodes > 0)
data$large <- as.numeric(data$size == ">50")
chance <- fitted(glm(hormon ~ age + size + log2(nodes), binomial, data, epsilon = 1e-14))
of_own_arm <- ifelse(data$hormon == 1, chance, 1 - chance)
weights <- list(
  none = 1 + 0 * chance, all = 1 / of_own_arm, treated = chance / of_own_arm, overlap = 1 - of_own_arm
)
rows <- expand.grid(
  hormon = 0:1, column = c("age", "er", "large"), target = names(weights), stringsAsFactors = FALSE
)
for (i in seq_len(nrow(rows))) {
  design <- svydesign(~1, weights = weights[[rows$target[i]]], data = data)
  arm <- subset(design, hormon == rows$hormon[i])
  column <- reformulate(rows$column[i])
  rows[i, c("mean", "sd")] <- c(svymean(column, arm), sqrt(svyvar(column, arm)))
  rows$total[i] <- c(svytotal(column, arm))
}
write.csv(rows, "first_table.csv", row.names = FALSE)
