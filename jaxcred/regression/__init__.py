"""GLMs and mixed models on tables."""
