"""Solving and inference on plain arrays."""
