"""`jaxcred.bonus_malus`: the modifiers of a risk with so many claims in so many years."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.credibility.linear.buhlmann_jewell import BuhlmannStraubResult
from jaxcred.engine import (
    Cases,
    Design,
    Fitted,
    Grouping,
    Model,
    Modes,
    NewRows,
    Parameters,
    Posterior,
    Problem,
    averages,
    make_plan,
)
from jaxcred.fitted.features import require
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra
from jaxcred.likelihoods.rows import Rows
from jaxcred.regression.mixed.mixed_description import MixedDescription
from jaxcred.regression.mixed.mixed_result import MixedResult
from jaxcred.regression.mixed.moment_description import MomentDescription
from jaxcred.regression.mixed.updating import conditional_modes
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, held_warnings, quoted

_MOST = 100  # years, and claims


@in_float64
def bonus_malus(
    fit: Any, rate: float, years: int = 10, claims: int = 5, *, group: str | None = None
) -> pd.DataFrame:
    """Tabulate the experience modification of a risk with so many claims in so many years.

    Parameters
    ----------
    fit : MixedResult or BuhlmannStraubResult
        A fit of claim counts or frequencies, from `glmm`, `hglm` or `buhlmann_straub`.
    rate : float
        The claims that the risk is expected to have in a year, before any experience.
    years : int, default 10
        The longest history, from 1 to 100.
    claims : int, default 5
        The most claims in all, from 0 to 100.
    group : str, optional
        The fit's grouping factor of risks, by default the one with most levels.

    Returns
    -------
    pandas.DataFrame
        The premium over the a priori one. Rows are the years of experience, from 1, and columns the
        claims in all, from 0. Where the family's likelihood depends on when the claims fell, they
        are spread evenly over the years. A history that the family rules out is NaN.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.hglm("claims ~ (1 | region)", book, "poisson", exposure="exposure")
    >>> jc.bonus_malus(fit, rate=0.15, years=3, claims=2).round(2)
    claims     0     1     2
    years
    1       0.98  1.10  1.21
    2       0.97  1.08  1.19
    3       0.95  1.06  1.17
    """
    if isinstance(rate, bool) or not (isinstance(rate, Real) and 0 < rate < np.inf):
        raise JaxcredError(f"rate is {quoted(rate)}, but it must be one positive number.")
    for name, count, least in (("years", years, 1), ("claims", claims, 0)):
        if not (isinstance(count, Integral) and least <= count <= _MOST):
            raise JaxcredError(
                f"{name} is {quoted(count)}, but it must be a whole number from {least} to {_MOST}."
            )
    index, columns = pd.RangeIndex(1, years + 1, name="years"), pd.RangeIndex(claims + 1)
    spans, totals = (part.ravel() for part in np.meshgrid(index, columns, indexing="ij"))
    if isinstance(fit, BuhlmannStraubResult):
        fit.premiums(group)
        if not fit.collective > 0:
            raise JaxcredError("The collective premium is not positive: fit claim frequencies.")
        # The weight on which the collective would have this many claims.
        evidence = spans * rate / fit.collective * fit.between
        modifiers = _linear(evidence, fit.within, totals / (spans * rate))
    elif isinstance(fit, MixedResult):
        k = _checked_position(fit.description, group, rate)
        by = _by_moments if isinstance(fit.description, MomentDescription) else _by_posterior
        modifiers = by(fit.description, k, float(rate), spans, totals)
    else:
        raise refusal("bonus_malus", "other_result", kind=type(fit).__name__)
    return pd.DataFrame(modifiers.reshape(years, -1), index, columns.rename("claims"))


def _checked_position(fit: MixedDescription, group: str | None, rate: float) -> int:
    require(fit, "bonus_malus")
    k, y = fit.position(group), fit.data.sample.measures.y
    factor, nature = fit.factors[k], fit.family.nature
    if nature.values == "amounts" if nature else ((y < 0) | (y != y.round())).any():
        raise refusal("bonus_malus", "amounts", family=fit.family.name)
    twins = [each for each in fit.factors if each.columns == factor.columns]
    if len(twins) > 1 or factor.predictor or not factor.is_intercept:
        raise refusal("bonus_malus", "changing_effect", factor=quoted(factor.name))
    if rate >= fit.family.support.high:
        raise JaxcredError(f"The {fit.family.name} family's rate is a chance: give one below 1.")
    return k


def _linear(evidence: np.ndarray, within: float, relative: np.ndarray) -> np.ndarray:
    """1 − z + z·actual / expected, where `evidence` is the weight times the variance between."""
    z = np.divide(evidence, evidence + within, np.zeros(len(evidence)), where=evidence > 0)
    return 1 - z + z * relative


def _by_moments(fit: Any, k: int, rate: float, spans: np.ndarray, totals: np.ndarray) -> np.ndarray:
    mean, one = np.array([rate * np.exp(-fit.balance)]), np.ones(1)
    variance = fit.family.variance(mean, one, by_row.unit_dispersion(fit.family, fit.extra))
    evidence = spans * np.asarray(mean**2 / variance) * fit.roots[k].item() ** 2
    return _linear(evidence, fit.estimates.scale, totals / (spans * mean))


def _by_posterior(
    fit: MixedDescription, k: int, rate: float, spans: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Each history is a level of a book of its own, whose rows are its years."""
    family, at, extra = fit.family, fit.fitted.at, _constant_parameters(fit)
    level = np.repeat(np.arange(len(spans)), spans)
    year = np.arange(len(level)) - (np.cumsum(spans) - spans)[level]
    y = totals[level] // spans[level] + (year < totals[level] % spans[level])
    ruled_out = (y < family.support.low) | (y > family.support.high) | np.isin(y, family.excluded)
    y = np.where(ruled_out, 1.0, y)

    term = fit.fitted.model.terms[k]._replace(levels=len(spans))
    model, codes = Model(family, (term,), "known"), level if len(spans) > 1 else None
    eta = _eta_of_rate(model, at.roots[k][0, 0], at.shapes[k], extra, rate)
    plan, _ = make_plan([term], [codes], limits.CROSSED_EFFECTS, limits.CROSSED_PAIRS)
    grouping, ones = Grouping(codes, None, None, np.ones(len(spans), bool)), np.ones(len(y))
    problem = Problem(Design(ones[:, None]), Rows(y, ones, 0 * ones), (grouping,), plan)
    at = Parameters(np.array([eta]), (at.roots[k],), extra, shapes=(at.shapes[k],))
    book = Fitted(model, at, Modes(at.beta, (np.zeros((len(spans), 1)),)), problem)
    book = book._replace(modes=Modes(at.beta, tuple(conditional_modes(book))))
    years = NewRows((grouping,), seen=[np.ones(len(y), bool)])
    means = np.asarray(Posterior(*book, solved=True).means(Cases((eta * ones,), extra), years))
    return np.where(np.bincount(level, ruled_out) > 0, np.nan, means[year == 0] / rate)


def _constant_parameters(fit: MixedDescription) -> Extra:
    """The family's own parameters, with those whose formula is only an intercept."""
    extra = dict(fit.extra)
    for predictor, name in enumerate(fit.linked, 1):
        values = fit.part_values(fit.data.sample, predictor, "mode")
        if np.ptp(values) > 1e-9 * np.abs(values).max():
            raise refusal("bonus_malus", "varying_parameter", parameter=quoted(name))
        extra[name] = np.asarray(values[0])
    return extra


def _eta_of_rate(model: Model, spread: Any, shape: Any, extra: Extra, rate: float) -> float:
    """The linear predictor at which the mean over the effect's law is `rate`."""
    from scipy.optimize import root_scalar  # slow to import

    nodes = averages.prior_nodes(model.terms[0].law, spread, shape, model.family)

    def excess(eta: float) -> float:
        return float(
            np.log(averages.average(model, Cases((np.array([eta]),), extra), nodes, None) / rate)[0]
        )

    start = float(by_row.linked(model.family, np.array([rate]))[0])
    with held_warnings():
        root = root_scalar(excess, x0=start, x1=start - 1e-3 * (abs(start) or 1), xtol=1e-13).root
    if not abs(excess(root)) < 1e-9:
        raise JaxcredError(
            f"No risk of this model has a mean of {rate:g}: give another rate, or use the log link."
        )
    return root
