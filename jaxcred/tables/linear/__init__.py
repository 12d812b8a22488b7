"""Bühlmann-Straub, Jewell and Hachemeister on long tables."""

from jaxcred.tables.linear.hierarchy import (
    BuhlmannStraubResult,
    JewellResult,
    buhlmann_straub,
    jewell,
)
from jaxcred.tables.linear.regression import HachemeisterResult, hachemeister

__all__ = [
    "BuhlmannStraubResult",
    "HachemeisterResult",
    "JewellResult",
    "buhlmann_straub",
    "hachemeister",
    "jewell",
]
