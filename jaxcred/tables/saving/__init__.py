"""Saved fits: a versioned format that holds no code."""

from jaxcred.tables.saving.archive import load, save

__all__ = ["load", "save"]
