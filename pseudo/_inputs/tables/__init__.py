"""Any table to plain columns, labels, times and weights."""
