"""Parses a formula, and encodes its fixed terms as a design matrix."""
