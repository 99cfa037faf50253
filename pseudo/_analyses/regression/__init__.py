"""`glm`, `joint` and `pool`, with their variances and results."""
