"""`glm`, `joint` and `next_state`, with their variances and results."""
