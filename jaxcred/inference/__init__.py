"""Intervals, tests and sensitivities, each from a `Description` of a fit."""
