"""Estimators on arrays. Each works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`."""

from jaxcred.models import distributed
from jaxcred.models.cglm import combine, fit_cglm, fit_multivariate_cglm, multinomial
from jaxcred.models.glm import fit_glm
from jaxcred.models.likelihood import fisher_information, h_likelihood, log_likelihood, score
from jaxcred.models.linear import fit_buhlmann_straub, fit_hachemeister, fit_jewell
from jaxcred.models.mixed.fit import fit_mixed, posterior_means
from jaxcred.models.own_h import fit_h_likelihood, marginal_likelihood

__all__ = [
    "combine",
    "distributed",
    "fisher_information",
    "fit_buhlmann_straub",
    "fit_cglm",
    "fit_glm",
    "fit_h_likelihood",
    "fit_hachemeister",
    "fit_jewell",
    "fit_mixed",
    "fit_multivariate_cglm",
    "h_likelihood",
    "log_likelihood",
    "marginal_likelihood",
    "multinomial",
    "posterior_means",
    "score",
]
