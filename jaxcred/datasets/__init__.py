"""The papers' small tables, and seeded simulated portfolios."""
