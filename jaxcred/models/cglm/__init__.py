"""Credibility for whole vectors of GLM coefficients (Christiansen and Schinzinger)."""

from jaxcred.models.cglm.credibility import Combined, combine
from jaxcred.models.cglm.estimator import CGLMFit, fit_cglm
from jaxcred.models.cglm.multivariate import fit_multivariate_cglm, multinomial

__all__ = ["CGLMFit", "Combined", "combine", "fit_cglm", "fit_multivariate_cglm", "multinomial"]
