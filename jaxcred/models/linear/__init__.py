"""Greatest-accuracy credibility, from moment estimators that assume no distribution."""

from jaxcred.models.linear.hierarchy import fit_buhlmann_straub, fit_jewell
from jaxcred.models.linear.trends import fit_hachemeister

__all__ = ["fit_buhlmann_straub", "fit_hachemeister", "fit_jewell"]
