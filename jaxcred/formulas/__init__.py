"""A formula and a table become checked rows, a design and grouping factors."""
