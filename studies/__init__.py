"""Seeded simulation studies. `python -m studies --help` says how to run them."""
