"""From pseudo-observations to coefficients, variances and tests."""
