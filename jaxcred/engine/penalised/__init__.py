"""Fits with penalties and constraints on the coefficients."""
