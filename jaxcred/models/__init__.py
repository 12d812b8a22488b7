"""Estimators on arrays. Each works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`."""

from jaxcred.models.glm import fit_glm
from jaxcred.models.likelihood import fisher_information, log_likelihood, score

__all__ = ["fisher_information", "fit_glm", "log_likelihood", "score"]
