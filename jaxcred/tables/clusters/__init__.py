"""Credibility for whole vectors of coefficients, on tables."""

from jaxcred.tables.clusters.combination import combine
from jaxcred.tables.clusters.mortality import CBDResult, cbd
from jaxcred.tables.clusters.regression import CGLMResult, cglm
from jaxcred.tables.clusters.result import CombinedResult

__all__ = ["CBDResult", "CGLMResult", "CombinedResult", "cbd", "cglm", "combine"]
