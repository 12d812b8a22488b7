"""Linear credibility, and credibility for coefficients, on tables."""
