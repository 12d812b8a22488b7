"""Actuarial credibility in JAX."""

from jaxcred import models
from jaxcred.likelihoods.families import as_family as family
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import Link
from jaxcred.tables.errors import JaxcredError, JaxcredWarning
from jaxcred.tables.regression.glm import glm

__all__ = [
    "Family",
    "JaxcredError",
    "JaxcredWarning",
    "Link",
    "family",
    "glm",
    "models",
]
