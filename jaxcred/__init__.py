"""Actuarial credibility in JAX."""

import importlib
from typing import Any

from jaxcred import models
from jaxcred.likelihoods.families import as_family as family
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.links import Link
from jaxcred.tables.errors import JaxcredError, JaxcredWarning
from jaxcred.tables.regression.glm import glm
from jaxcred.tables.regression.mixed import glmm, hglm

# Imported when first used.
_SUBMODULES = ("bayes", "datasets", "limited_fluctuation", "persistency", "plots")
_FUNCTIONS = {
    "buhlmann_straub": "linear",
    "jewell": "linear",
    "hachemeister": "linear",
    "compare_links": "full_credibility",
    "reserve": "reserving",
    "graduate": "graduation",
    "cglm": "clusters",
    "combine": "clusters",
    "cbd": "clusters",
    "read_hmd": "hmd",
    "persistency_fit": "pricing",
    "price": "pricing",
    "read_table": "files",
    "write_table": "files",
    "load": "saving",
    "check_family": "density_checks",
    "check_law": "density_checks",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jaxcred.{name}")
    if name in _FUNCTIONS:
        return getattr(importlib.import_module(f"jaxcred.tables.{_FUNCTIONS[name]}"), name)
    raise AttributeError(f"module 'jaxcred' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, *_FUNCTIONS])


__all__ = [
    "Family",
    "JaxcredError",
    "JaxcredWarning",
    "Law",
    "Link",
    "family",
    "glm",
    "glmm",
    "hglm",
    "models",
]
