"""`score`: how well predictions agree with censored outcomes."""
