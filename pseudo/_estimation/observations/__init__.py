"""`observations`, its result, and the records that analyses read."""
