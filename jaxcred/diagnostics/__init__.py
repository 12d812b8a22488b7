"""Checks of a fit and of a density, and what a user is told of them."""
