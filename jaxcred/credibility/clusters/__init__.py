"""Credibility for whole vectors of coefficients, on tables."""
