"""From a history to curves and pseudo-observations."""
