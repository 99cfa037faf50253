"""From the caller's table to checked, sorted arrays. Labels and checks live here."""
