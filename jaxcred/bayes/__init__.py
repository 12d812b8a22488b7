"""Conjugate and numerical posteriors of one risk."""

from jaxcred.bayes.conjugate import BinomialBeta, GammaInverseGamma, NormalNormal, PoissonGamma
from jaxcred.bayes.model import Model
from jaxcred.bayes.posteriors import Posterior
from jaxcred.bayes.risk import Risk

__all__ = [
    "BinomialBeta",
    "GammaInverseGamma",
    "Model",
    "NormalNormal",
    "PoissonGamma",
    "Posterior",
    "Risk",
]
