"""What an outcome is regressed on: covariates, and the model matrix of a formula."""
