"""Intervals for true means, which allow for the error of the variances. NumPy only."""
