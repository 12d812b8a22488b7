"""What the engine returns for a GLM or a mixed model."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxcred.engine.model import Parameters
from jaxcred.likelihoods.family import Extra
from jaxcred.solvers.drivers import Array


class Solution(NamedTuple):
    """`entries` and `standard` have one entry for each term."""

    beta: Float[Array, " p"]
    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    scale: Float[Array, ""]
    extra: Extra
    extra_bse: Extra
    at: Parameters
    joint: Array | None  # the covariance of the solver's vector, where it was needed
    exists: Bool[Array, ""]  # False if a coefficient runs off to ±∞
    settled: Bool[Array, ""]  # the objective has stopped rising
    drift: Float[Array, " p"]  # the next Newton step, which shows the coefficients that run off
    entries: tuple[Array, ...] = ()  # of T; those that are zero but for the tolerance are zero
    standard: tuple[Array, ...] = ()  # the conditional modes of u
