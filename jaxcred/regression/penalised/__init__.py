"""Regressions with `lasso`, `fused` or constraints."""
