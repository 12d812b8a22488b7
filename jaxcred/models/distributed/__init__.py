"""GLMs, one-factor mixed models and CGLMs over several devices, and over several processes."""

from jaxcred.models.distributed.fits import fit_cglm, fit_glm, fit_mixed
from jaxcred.models.distributed.processes import initialize

__all__ = ["fit_cglm", "fit_glm", "fit_mixed", "initialize"]
