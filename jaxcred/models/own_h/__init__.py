"""Any model with independent clusters, from one cluster's h-likelihood as the user writes it."""

from jaxcred.models.own_h.maximum import HLikelihoodFit, fit_h_likelihood, marginal_likelihood

__all__ = ["HLikelihoodFit", "fit_h_likelihood", "marginal_likelihood"]
