"""Graduation of rates, and mortality across populations."""
