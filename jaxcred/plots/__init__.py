"""Results in, matplotlib figures out."""

from jaxcred.plots.cells import full_credibility
from jaxcred.plots.curves import smooths, spatial
from jaxcred.plots.estimates import coefficients, effects
from jaxcred.plots.fit_checks import qq, residuals
from jaxcred.plots.frontier import frontier
from jaxcred.plots.mortality import kappa_paths
from jaxcred.plots.rating import actual_expected, lift, relativities
from jaxcred.plots.report import write_report
from jaxcred.plots.review import changes, dislocation, double_lift, one_way
from jaxcred.plots.shrinkage import credibility, rates

__all__ = [
    "actual_expected",
    "changes",
    "coefficients",
    "credibility",
    "dislocation",
    "double_lift",
    "effects",
    "frontier",
    "full_credibility",
    "kappa_paths",
    "lift",
    "one_way",
    "qq",
    "rates",
    "relativities",
    "residuals",
    "smooths",
    "spatial",
    "write_report",
]
