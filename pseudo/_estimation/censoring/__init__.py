"""The model of the censoring, its weights and its residuals."""
