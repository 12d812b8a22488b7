"""Results in, matplotlib figures out."""

from jaxcred.plots.cells import full_credibility
from jaxcred.plots.estimates import coefficients, effects
from jaxcred.plots.fit_checks import qq, residuals
from jaxcred.plots.frontier import frontier
from jaxcred.plots.mortality import kappa_paths
from jaxcred.plots.report import write_report
from jaxcred.plots.shrinkage import credibility, rates

__all__ = [
    "coefficients",
    "credibility",
    "effects",
    "frontier",
    "full_credibility",
    "kappa_paths",
    "qq",
    "rates",
    "residuals",
    "write_report",
]
