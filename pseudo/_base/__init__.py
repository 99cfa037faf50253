"""What every layer uses: errors, findings, weights, types, limits, sorting and threads."""
