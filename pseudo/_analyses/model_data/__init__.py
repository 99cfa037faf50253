"""The data of an analysis, from a table or from pseudo-observations."""
