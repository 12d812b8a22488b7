"""`jaxcred.graduate` and its result."""

import re
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from jaxcred.engine import free_parameters
from jaxcred.fitted.estimates import NOT_CONVERGED
from jaxcred.formulas.periods import CALENDARS, find_calendar
from jaxcred.life.whittaker import Smoothed, smooth
from jaxcred.likelihoods.families import POISSON, QUASI_POISSON, is_kind
from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.links import Link
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.model_data import ModelData
from jaxcred.models.full_credibility import interval
from jaxcred.results.confidence import check_fraction
from jaxcred.results.own_parts import checked_family
from jaxcred.results.premium_table import premium_table
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import Levels, as_frame, column, complete_levels, is_numeric, match
from jaxcred.tables.errors import JaxcredError, plain, quoted, warn
from jaxcred.tables.notes import Note

MAX_LEVELS = 200

_interval = compiled(interval, static_argnums=0)


class Curve(NamedTuple):
    """The figures of a `GraduationResult`. The names are part of the saved format."""

    table: pd.DataFrame
    family: str
    order: int
    smoothing: float
    scale: float
    edf: float
    converged: bool
    notes: list[str]


@in_float64
def graduate(
    data: Any,
    *,
    response: str,
    over: str,
    family: str | Family = "poisson",
    link: str | Link | None = None,
    exposure: Any = None,
    weights: Any = None,
    order: int = 2,
    smoothing: float | None = None,
    confidence: float = 0.95,
) -> "GraduationResult":
    """Smooth a rate over evenly spaced levels, such as ages, by Whittaker's graduation.

    Each level's rows are pooled. On the scale of the link, the curve η then minimises the deviance
    plus `smoothing`·Σ(Δη)², with differences of the given `order`.

    Parameters
    ----------
    data : table
        One or more rows for each level.
    response : str
        The column to smooth, such as deaths or claims, or arithmetic on columns.
    over : str
        The column of the levels: numbers on an even grid of at most 200 points, or categories in
        order, which count as evenly spaced. A level without data is interpolated.
    family : str or Family, default "poisson"
        The response's distribution: "quasi_poisson" for noisier counts, "binomial" for proportions,
        "gamma" or "normal" for average amounts.
    link : str or Link, optional
        The scale on which the curve is smooth, by default the family's.
    exposure : str or array, optional
        For counts, each row's size, such as years at risk. A GLM's expected claims make the curve a
        relativity.
    weights : str or array, optional
        Prior weights: the trials of a proportion, or the count behind an average.
    order : {1, 2, 3, 4}, default 2
        The order of the differences. The smoothest curve is a polynomial of one degree less.
    smoothing : float, optional
        The penalty's weight, above 0. By default it is estimated, by restricted maximum likelihood.
    confidence : float, default 0.95
        The coverage of each level's interval, which takes the smoothing as known.

    Returns
    -------
    GraduationResult
        With the rates in `table`.

    Examples
    --------
    >>> drivers = {"age": range(18, 26), "years": 800}
    >>> drivers["claims"] = [310, 240, 170, 150, 118, 112, 95, 99]
    >>> curve = jc.graduate(drivers, response="claims", over="age", exposure="years")
    >>> curve.table["graduated"].round(3).tolist()
    [0.385, 0.293, 0.225, 0.183, 0.154, 0.136, 0.125, 0.117]
    """
    family = checked_family(family, link)
    check_fraction("confidence", confidence, 0.95)
    if order not in (1, 2, 3, 4):
        raise JaxcredError(f"The order is {quoted(order)}, but it must be 1, 2, 3 or 4.")
    if smoothing is not None and not (isinstance(smoothing, Real) and 0 < smoothing < np.inf):
        raise JaxcredError(f"The smoothing is {quoted(smoothing)}, but must be finite and above 0.")
    if family.is_beyond_glm or family.why_not_plain():
        raise refusal("graduate", "unpooled", family=family.name)
    if exposure is not None and not is_kind(family, POISSON, QUASI_POISSON):
        raise refusal("graduate", "exposure_without_counts", family=family.name)
    free = [parameter.name for parameter in free_parameters(family)]
    if family.dispersion in free and len(free) > 1:
        raise refusal("graduate", "several_free_parameters", family=family.name)
    frame = as_frame(data)
    name = f"`{response}`" if response in frame.columns else response
    given = {"exposure": exposure, "weights": weights}
    measures = ModelData(f"{name} ~ 1", frame, family, missing="raise", groups=(), **given).measures
    grid, none = _grid(frame, over), np.zeros(len(frame))
    with np.errstate(invalid="ignore"):
        table = premium_table(grid, measures, none, none, np.zeros(len(grid.labels)))
    table, order = table[["weight", "observed"]], int(order)
    if (table["weight"] > 0).sum() < order + 2:
        raise JaxcredError(
            f"Differences of order {order} need {order + 2} levels of {quoted(over)} with any "
            "weight: add levels, or lower the order."
        )

    y, weight = (table[name].fillna(0).to_numpy() for name in ("observed", "weight"))

    def fit_at(roughness: float) -> Smoothed:
        return smooth(family, order, Rows(y, weight, 0 * y), roughness)

    roughness = 1 / smoothing if smoothing else _best_roughness(fit_at, order)
    fit = fit_at(roughness)
    lower, upper = np.clip(_interval(family.link, *fit[:2], float(confidence)), *family.support[:2])
    table = table.assign(
        graduated=np.asarray(family.link.inverse(fit.eta)), lower=lower, upper=upper
    )

    notes: list[str] = [] if fit.converged else [NOT_CONVERGED]
    if roughness == 0 and fit.converged:
        notes.append(
            Note(
                "polynomial",
                "The data show no more shape than chance explains, so the smoothing is infinite "
                f"and the curve is a polynomial of degree {order - 1} on the scale of the link.",
            )
        )
    for note in notes:
        warn(note)
    found = smoothing or (1 / roughness if roughness else np.inf)
    facts = float(found), float(fit.scale), float(fit.edf), bool(fit.converged)
    title = f"{family.name}, {family.link.name} link"
    return GraduationResult(Curve(table, title, order, *facts, notes))


def _best_roughness(fit_at: Callable[[float], Smoothed], order: int) -> float:
    """The global minimum of the criterion. On real mortality it can have two, far apart."""

    def criterion(log: float) -> float:
        fit = fit_at(np.exp(log))
        return float(fit.criterion) if fit.converged else np.inf

    stiff = fit_at(0)
    if not stiff.converged:
        return 0
    # From a curve that is all but the polynomial, to one that all but joins the points.
    slowest = 2 * order * np.log(len(stiff.eta) / np.pi)
    grid = np.arange(-slowest - 7, 9) - np.log(stiff.information.mean())
    values = [criterion(log) for log in grid]
    if min(values) > stiff.criterion - 1e-6:
        return 0
    best = grid[np.argmin(values)]
    found = minimize_scalar(criterion, bounds=(best - 1, best + 1), options={"xatol": 1e-4})
    return float(np.exp(found.x if found.fun <= min(values) else best))


def _grid(frame: pd.DataFrame, over: str) -> Levels:
    """Every level from the first to the last, with those that no row has."""
    values = column(frame, over)
    if not _has_order(values):
        raise JaxcredError(
            f"Column {quoted(over)} is text, so its order is unknown: give numbers, or an ordered "
            "categorical column."
        )
    codes, labels = complete_levels(frame, over)
    place = np.arange(len(labels))
    if isinstance(values.dtype, pd.CategoricalDtype):
        place = match(values.cat.categories, labels)
        labels = values.cat.categories[place[0] : place[-1] + 1]
    elif is_numeric(values) and len(labels) > 1:
        points = labels.to_numpy(float)
        calendar = CALENDARS.get(find_calendar(points))
        points = calendar.counted(points) if calendar else points
        steps = (points - points[0]) / np.diff(points).min()
        if not steps[-1] < MAX_LEVELS or np.abs(steps - steps.round()).max() > 1e-6:
            raise _uneven(over)
        place = steps.round().astype(int)
        filled = np.interp(np.arange(place[-1] + 1), place, points)
        filled = calendar.written(filled.round().astype(int)) if calendar else filled
        labels = pd.Index(filled.round().astype(int) if labels.dtype.kind in "iu" else filled)
    if len(labels) > MAX_LEVELS:
        raise _uneven(over)
    return Levels((place - place[0])[codes], labels.rename(over))


def _has_order(values: pd.Series) -> bool:
    """Text has none, and neither have categories that were just sorted, with "10" before "2"."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return is_numeric(values) or not pd.api.types.is_string_dtype(values.dtype)
    labels = values.dtype.categories
    if values.dtype.ordered or labels.inferred_type != "string":
        return True
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), label) for label in labels]
    return not labels.is_monotonic_increasing or padded == sorted(padded)


def _uneven(over: str) -> JaxcredError:
    return JaxcredError(
        f"Column {quoted(over)} must lie on an even grid of at most {MAX_LEVELS} levels: round "
        "it, or pass a categorical column, whose categories count as evenly spaced."
    )


class GraduationResult(Stored):
    """A smoothed curve from `graduate`.

    Attributes
    ----------
    table : pandas.DataFrame
        Each level's `weight`, its `observed` and `graduated` rate, and the ends `lower` and `upper`
        of the graduated rate's interval.
    smoothing : float
        The penalty's weight, as given or estimated. It is infinite if a polynomial is enough.
    order : int
        The order of the differences that were penalised.
    edf : float
        The curve's effective number of parameters.
    scale : float
        The dispersion. It is 1 in a family without one.
    converged : bool
        Whether the estimates settled. If not, do not use them.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.

    Examples
    --------
    >>> drivers = {"age": range(18, 26), "years": 800}
    >>> drivers["claims"] = [310, 240, 170, 150, 118, 112, 95, 99]
    >>> curve = jc.graduate(drivers, response="claims", over="age", exposure="years")
    >>> round(curve.edf, 1)
    3.7
    >>> curve.table.loc[23].round(3).to_dict()
    {'weight': 800.0, 'observed': 0.14, 'graduated': 0.136, 'lower': 0.123, 'upper': 0.152}
    """

    kind = "graduation"

    def __init__(self, curve: Curve) -> None:
        self._curve, self.table, self.notes = curve, curve.table.copy(), list(curve.notes)
        self.order, self.smoothing, self.scale = curve.order, curve.smoothing, curve.scale
        self.edf, self.converged = curve.edf, curve.converged

    def summary(self) -> Summary:
        """The smoothing, the first levels' rates and the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> drivers = {"age": range(18, 26), "years": 800}
        >>> drivers["claims"] = [310, 240, 170, 150, 118, 112, 95, 99]
        >>> curve = jc.graduate(drivers, response="claims", over="age", exposure="years")
        >>> curve.summary().splitlines()[0]
        'Whittaker graduation'
        """
        facts = {
            "Family": self._curve.family,
            "Order of differences": self.order,
            "Smoothing": self.smoothing,
            "Effective parameters": f"{self.edf:.2f}",
            "Scale": self.scale,
        }
        tables = {f"Rates by {plain(self.table.index.name)}": self.table}
        return make_summary("Whittaker graduation", facts, tables, self.notes, max_rows=15)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {quoted(self.table.index.name)}>"

    def state(self) -> dict[str, Any]:
        return self._curve._asdict()

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        return cls(Curve(**state))
