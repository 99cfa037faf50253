"""`compare`: the effects of a treatment, adjusted for confounding."""
