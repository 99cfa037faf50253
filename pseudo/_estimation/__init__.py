"""From checked arrays, through the kernels, to pseudo-observations and estimates."""
