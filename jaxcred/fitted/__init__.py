"""The record of a fitted regression, from which its results and inference work."""
