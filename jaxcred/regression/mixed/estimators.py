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

    Parameters
    ----------
    formula : str
        As in R, such as `"claims ~ age + (1 | region)"`. Its random terms may also be slopes, `s`,
        `t2`, `ar1`, `spatial`, `mrf` and `correlated`.
    data : table
        A pandas or Polars table, or a dict of columns.
    family : str or Family
        The response's distribution, such as `"poisson"`, `"gamma"` or `"tweedie"`.
    link : str or Link, optional
        By default the family's, which is the log for counts and amounts.
    exposure : str or array, optional
        Multiplies each row's mean, under any link. Premiums are for one unit of it, such as a year.
    offset : str or array, optional
        Is added to each row's linear predictor, and is part of its rate.
    weights : str or array, optional
        Prior weights, which divide the variance: the claims behind an average, or a binomial's
        trials.
    missing : {"raise", "drop"}, default "raise"
        Whether an incomplete row is an error, or is left out with a warning.
    method : {"laplace", "quadrature", "pseudo"}, default "laplace"
        How the effects are integrated out: by Laplace's method, by adaptive Gauss-Hermite
        quadrature over one factor, or by pseudo-likelihood (PQL).
    nodes : int, optional
        The quadrature's nodes for each effect.
    reml : bool, optional
        Whether the coefficients are integrated out too. By default they are in a linear model and
        under `"pseudo"`.
    formulas : dict of str, optional
        A one-sided formula for any of the family's other parameters, as in `{"dispersion": "~
        age"}`.
    correlations : dict, optional
        By the name in a term's `using=`: a `Correlation`, a known matrix, or the borders of an
        `mrf`.
    period : str, optional
        The column of the periods that `update` and `explain` use. A saved fit then keeps it.
    complement : Tariff, fit, str or array, optional
        The complement of credibility: current rates, from which the formula's terms then depart.
    constraints : dict, optional
        Rules by column: `"increasing"`, `"decreasing"`, or by level a relativity or its `(low,
        high)`, as in `{"age": "decreasing", "usage": {"taxi": (1.0, 1.5)}}`.
    base : dict, optional
        The level of each column against which a constrained relativity is measured. By default it
        is the first.
    start : dict or fit, optional
        Start values for the search: coefficients, variances and other parameters by name, or an
        earlier fit.
    device : str or jax.Device, optional
        Such as `"gpu"`, on which the fit then runs as one program. By default it runs on the CPU.
    solver : optional
        A jaxopt solver class or an optax optimiser, in place of the built-in search.

    Returns
    -------
    MixedResult
        The estimates, with each group's premium and credibility factor.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glmm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
    >>> fit.premiums().head(2).round(3)
            weight  observed  prior  premium      z
    region
    R01     46.691     0.214  0.194    0.202  0.515
    R02     39.389     0.102  0.185    0.147  0.461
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
    """Fit a hierarchical GLM, whose random effects may follow any law (Nelder and Verrall, 1997).

    With the conjugate law, a group's premium is the classical credibility formula.

    Parameters
    ----------
    formula : str
        As in R, such as `"claims ~ age + (1 | region)"`. It takes the random terms of `glmm`.
    data : table
        A pandas or Polars table, or a dict of columns.
    family : str or Family
        The response's distribution, such as `"poisson"`, `"gamma"` or `"tweedie"`.
    link : str or Link, optional
        By default the family's, which is the log for counts and amounts.
    exposure : str or array, optional
        Multiplies each row's mean, under any link. Premiums are for one unit of it, such as a year.
    offset : str or array, optional
        Is added to each row's linear predictor, and is part of its rate.
    weights : str or array, optional
        Prior weights, which divide the variance: the claims behind an average, or a binomial's
        trials.
    missing : {"raise", "drop"}, default "raise"
        Whether an incomplete row is an error, or is left out with a warning.
    random : str, Law or callable, default "conjugate"
        The law of the ordinary effects: the family's conjugate, `"normal"`, `"gamma"`,
        `"inverse_gamma"`, `"beta"`, `"free_beta"`, or your own. Smooths and correlated terms are
        always normal.
    method : {"h", "eql", "marginal", "laplace", "moments"}, optional
        The adjusted profile h-likelihood, extended quasi-likelihood, the marginal likelihood, or
        Laplace's approximation of it. `"moments"` needs no likelihood: it fits a GLM and linear
        credibility in turns (Ohlsson, 2008), which suits heavy-tailed amounts. By default, the
        exact marginal likelihood for Poisson-gamma with one factor, and otherwise `"h"`.
    variance : float, matrix or dict, optional
        Holds the variance between groups at this value. With several random terms, give a dict by
        name.
    scale : float, optional
        Holds the dispersion, which is the variance within groups, at this value.
    formulas : dict of str, optional
        A one-sided formula for any of the family's other parameters, as in `{"dispersion": "~
        age"}`.
    correlations : dict, optional
        By the name in a term's `using=`: a `Correlation`, a known matrix, or the borders of an
        `mrf`.
    period : str, optional
        The column of the periods that `update` and `explain` use. A saved fit then keeps it.
    complement : Tariff, fit, str or array, optional
        The complement of credibility: current rates, from which the formula's terms then depart.
    constraints : dict, optional
        Rules by column: `"increasing"`, `"decreasing"`, or by level a relativity or its `(low,
        high)`, as in `{"age": "decreasing", "usage": {"taxi": (1.0, 1.5)}}`.
    base : dict, optional
        The level of each column against which a constrained relativity is measured. By default it
        is the first.
    start : dict or fit, optional
        Start values for the search: coefficients, variances and other parameters by name, or an
        earlier fit.
    device : str or jax.Device, optional
        Such as `"gpu"`, on which the fit then runs as one program. By default it runs on the CPU.
    solver : optional
        A jaxopt solver class or an optax optimiser, in place of the built-in search.

    Returns
    -------
    MixedResult
        The estimates, with each group's premium and credibility factor.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ age + (1 | region)", book, "poisson", exposure="exposure")
    >>> fit.premiums().head(2).round(3)
            weight  observed  prior  premium      z
    region
    R01     46.691     0.214  0.193    0.204  0.505
    R02     39.389     0.102  0.184    0.147  0.451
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
    """The family with a scale to fix, since the method of moments estimates even a Poisson's."""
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
