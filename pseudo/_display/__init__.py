"""Reports, paper tables and drawing, from plain values."""
