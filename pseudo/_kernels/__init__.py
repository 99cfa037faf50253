"""Compiled loops. They see arrays only, check nothing, and release the GIL."""
