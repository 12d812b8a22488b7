"""Any model, from its h-likelihood as the user writes it: one cluster's, or the joint density."""

from jaxcred.models.own_h.joint_fit import JointFit
from jaxcred.models.own_h.maximum import HLikelihoodFit, fit_h_likelihood, marginal_likelihood

__all__ = ["HLikelihoodFit", "JointFit", "fit_h_likelihood", "marginal_likelihood"]
