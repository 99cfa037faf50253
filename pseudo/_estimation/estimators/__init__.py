"""Arrays in, values out: pseudo-observations and curves, through the kernels."""
