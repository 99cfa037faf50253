"""`observations`, its result, and the check of its assumptions."""
