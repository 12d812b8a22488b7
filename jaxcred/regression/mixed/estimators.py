"""`jaxcred.glmm` and `jaxcred.hglm`."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from jaxcred.diagnostics.plausibility import check_mixed
from jaxcred.fitted.complement import checked_complement
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import Link
from jaxcred.model_frame.formula import has_random_term
from jaxcred.model_frame.model_data import ModelData
from jaxcred.regression import driver
from jaxcred.regression.glm import fit_glm_table
from jaxcred.regression.mixed.fitting import fit_table
from jaxcred.regression.mixed.mixed_description import MixedDescription
from jaxcred.regression.mixed.mixed_result import MixedResult
from jaxcred.regression.mixed.moment_fitting import fit_by_moments
from jaxcred.regression.mixed.moment_result import MomentResult
from jaxcred.regression.penalised.verification import under_rules
from jaxcred.results.own_parts import checked_correlations, checked_family, checked_law
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, choose, quoted


@in_float64
def glmm(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    link: str | Link | None = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
    method: str = "laplace",
    nodes: int | None = None,
    reml: bool | None = None,
    formulas: Mapping[str, str] | None = None,
    correlations: Mapping[str, Any] | None = None,
    period: str | None = None,
    complement: Any = None,
    constraints: Mapping[str, Any] | None = None,
    base: Mapping[str, Any] | None = None,
    start: Any = None,
    device: Any = None,
    solver: Any = None,
) -> MixedResult:
    """Fit a generalised linear mixed model: a GLM with normal random effects.

    `method` is "laplace", "quadrature" (adaptive Gauss-Hermite, with `nodes`) or "pseudo".
    `reml=None` means REML for the normal family and for "pseudo".
    `correlations` names each `Correlation` or known matrix that a `correlated` term uses. `period`
    names a column that `update` and `explain` use, and that a saved fit then keeps. The rest is as
    in `glm`.
    """
    choose("method", method, ("laplace", "quadrature", "pseudo"))
    choose("value of reml", reml, (None, True, False))
    given = {"exposure": exposure, "offset": offset, "weights": weights}
    given |= {"formulas": formulas, "correlations": checked_correlations(correlations)}
    given |= {
        "complement": checked_complement(complement),
        "constraints": constraints,
        "base": base,
    }
    table = ModelData(
        formula, data, checked_family(family, link), missing=missing, period=period, **given
    )
    with driver.solving(device, solver):
        return under_rules(
            table, lambda t: _fit(t, laws.NORMAL, method, start=start, nodes=nodes, reml=reml)
        )


@in_float64
def hglm(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    link: str | Link | None = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
    random: str | laws.Law | Callable = "conjugate",
    method: str | None = None,
    variance: Any = None,
    scale: float | None = None,
    formulas: Mapping[str, str] | None = None,
    correlations: Mapping[str, Any] | None = None,
    period: str | None = None,
    complement: Any = None,
    constraints: Mapping[str, Any] | None = None,
    base: Mapping[str, Any] | None = None,
    start: Any = None,
    device: Any = None,
    solver: Any = None,
) -> MixedResult:
    """Fit a hierarchical GLM (Nelder and Verrall), whose effects follow the law `random`.

    `method` is "h" (adjusted profile h-likelihood), "eql", "marginal" or "laplace". None means
    the exact marginal likelihood for Poisson-gamma with one factor, and "h" otherwise.
    "moments" needs no likelihood: it fits a GLM and linear credibility in turns (Ohlsson, 2008),
    under the log link, for one factor or nested ones. Use it for heavy-tailed claim amounts.
    `variance` and `scale` fix those values; with several factors, `variance` is a dict by name.
    """
    choose("method", method, (None, "h", "eql", "marginal", "laplace", "moments"))
    family = checked_family(family, link)
    if method == "moments" and scale is not None:
        family = _dispersed(family)
    family = _with_scale(family, scale)
    law = checked_law(random, family)
    given = {"exposure": exposure, "offset": offset, "weights": weights}
    given |= {"formulas": formulas, "correlations": checked_correlations(correlations)}
    given |= {
        "complement": checked_complement(complement),
        "constraints": constraints,
        "base": base,
    }
    table = ModelData(formula, data, family, missing=missing, period=period, **given)
    if method == "moments":
        if start is not None:
            raise refusal("start", "moments_start")
        if device is not None or solver is not None:
            raise refusal("solver" if device is None else "device", "moments")
        return under_rules(table, lambda t: MomentResult(fit_by_moments(t, law, variance)))
    with driver.solving(device, solver):
        return under_rules(table, lambda t: _fit(t, law, method, variance, start=start))


def _fit(table: ModelData, law: laws.Law, *method: Any, **options: Any) -> MixedResult:
    if _has_only_fixed_smooths(table):
        return cast(MixedResult, fit_glm_table(table, options["start"]))
    return _checked(MixedDescription(table, law, *fit_table(table, law, *method, **options)))


def _has_only_fixed_smooths(table: ModelData) -> bool:
    """A constrained smooth is no random term, and without another the fit is a GLM's."""
    return not table.formula.random and has_random_term(table.formula.text)


def _checked(fit: MixedDescription) -> MixedResult:
    pairs = zip(fit.effects.standard, fit.roots, strict=True)
    check_mixed(fit, [standard @ root.T for standard, root in pairs])
    return MixedResult(fit)


def _dispersed(family: Family) -> Family:
    """The same variance function with a scale to fix, since moments estimate even a Poisson's."""
    if families.is_kind(family, families.POISSON):
        return families.QUASI_POISSON.with_link(family.link)
    if family.dispersion is None:
        raise JaxcredError(f"The {family.name} family has no scale to fix: leave scale out.")
    return family


def _with_scale(family: Family, scale: float | None) -> Family:
    if scale is None or (scale == 1 and family.dispersion is None):
        return family
    if not (isinstance(scale, int | float | np.number) and 0 < scale < np.inf):
        raise JaxcredError(f"scale is {quoted(scale)}, but it must be a positive number.")
    if family.dispersion is None:
        raise JaxcredError(
            f"The {family.name} family's scale is always 1: leave scale out, or use "
            "quasi_poisson or quasi_binomial."
        )
    return family.fix(**{family.dispersion: float(scale)})
