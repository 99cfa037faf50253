"""What the user gives: tables, histories, formulas and outcomes."""
