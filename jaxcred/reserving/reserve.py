"""`jaxcred.reserve` and its result."""

from numbers import Real
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.engine import Grouping, Model, Term, solve_lone
from jaxcred.fitted.estimates import NOT_CONVERGED
from jaxcred.likelihoods.families import POISSON
from jaxcred.likelihoods.laws import GAMMA
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.development import ChainLadder, chain_ladder, estimation_covariance
from jaxcred.reserving.level_trend import level_trend
from jaxcred.reserving.triangle import read_triangle, runs_forward
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note

_MERGE = "merge it with a neighbour, or treat recoveries apart"

_chain_ladder, _covariance = compiled(chain_ladder), compiled(estimation_covariance)


class Projection(NamedTuple):
    """The figures of a `ReserveResult`. The names are part of the saved format."""

    reserves: pd.DataFrame
    total: pd.Series
    pattern: pd.Series
    scale: float
    variance: float
    converged: bool
    notes: list[str]


class _Years(NamedTuple):
    ultimate: np.ndarray | Array  # the mean of the whole row, past cells included
    pattern: np.ndarray | Array
    z: np.ndarray
    variance: float = np.inf
    converged: bool = True


@in_float64
def reserve(
    data: Any,
    *,
    origin: str | None = None,
    development: str | None = None,
    paid: str | None = None,
    cumulative: bool = False,
    years: str = "random",
    exposure: Any = None,
    variance: float | None = None,
) -> "ReserveResult":
    """Estimate claim reserves and their errors, by an over-dispersed Poisson chain ladder.

    There is no tail factor, calendar-year effect or discounting.

    Parameters
    ----------
    data : table or array
        A long table, whose columns the next three arguments name. Or else a triangle, with a row
        for each origin, a column for each development period, and NaN in the future.
    origin, development, paid : str, optional
        A long table's columns of the accident period, the development period and the amount.
    cumulative : bool, default False
        Whether the amounts are totals to date, and not each period's increments.
    years : {"random", "fixed"}, default "random"
        "fixed" is the chain ladder. With "random", each origin has a gamma multiplier on a common
        loss ratio to `exposure`, so that a young year borrows from the others. That assumes no
        trend in the multipliers.
    exposure : str, Series, dict or array, optional
        For random years, each origin's size, such as on-level premium: a column of the long table,
        or a value for each origin. By default all are alike, which under-reserves a growing book.
    variance : float, optional
        For random years, fixes the multipliers' variance, which is otherwise estimated. 0 is the
        Cape Cod method.

    Returns
    -------
    ReserveResult
        With each origin's figures in `reserves`, and the whole book's in `total`.

    Examples
    --------
    >>> paid = jc.datasets.taylor_ashe()
    >>> columns = {"origin": "origin", "development": "development", "paid": "paid"}
    >>> ladder = jc.reserve(paid, years="fixed", **columns)
    >>> print(f"{ladder.total['reserve']:,.0f} ± {ladder.total['prediction_error']:,.0f}")
    18,680,856 ± 2,945,646
    """
    choose("kind of years", years, ("random", "fixed"))
    if years == "fixed" and (exposure is not None or variance is not None):
        raise JaxcredError('Fixed years use no exposure or variance: pass years="random".')
    if variance is not None and not (isinstance(variance, Real) and 0 <= variance < np.inf):
        raise JaxcredError(f"The variance is {quoted(variance)}, but must be finite and 0 or more.")
    triangle, sizes, rounding = read_triangle(data, origin, development, paid, cumulative, exposure)
    amounts, seen = triangle.fillna(0).to_numpy(), triangle.notna().to_numpy()
    ladder = jax.device_get(_chain_ladder(amounts, seen, np.float64(rounding)))
    _check_ladder(triangle, ladder)
    scale = float(ladder.scale)

    found = _Years(ladder.ultimate, ladder.pattern, np.ones(len(seen)))
    if years == "random":
        found = _random_years(ladder, seen, sizes, variance)
    if not np.isfinite(found.ultimate).all():
        raise JaxcredError(
            "A development factor does not exist, since the origins that reach some period had "
            "paid nothing before it: merge the early periods, or use random years."
        )
    mean = np.outer(found.ultimate, found.pattern)
    past, future = (mean * seen).sum(axis=1), (mean * ~seen).sum(axis=1)
    # Where no payment was yet to be expected, a random level has its prior variance.
    prior = found.variance / scale if scale and np.isfinite(found.variance) else 0.0
    process = scale * np.abs(mean * ~seen).sum(axis=1)
    level_variances = np.divide(found.z, past, out=np.full(len(past), prior), where=past > 0)
    errors = scale * np.asarray(_covariance(mean, seen, level_variances))

    latest = ladder.origin_totals
    sums = {
        "latest": latest,
        "ultimate": latest + future,
        "reserve": future,
        "chain_ladder": ladder.ultimate * (~seen @ ladder.pattern),
    }
    table = pd.DataFrame(sums | _errors(process, np.diag(errors)), triangle.index)
    total = {name: values.sum() for name, values in sums.items()}
    total = pd.Series(total | _errors(process.sum(), errors.sum()))
    notes = _notes(
        found, triangle.index[(latest == 0) & (sizes > 0) & (years == "fixed")], variance
    )
    notes += _netting_notes(triangle, ladder)
    trend = _trend_notes(ladder, seen, sizes, total) if np.isfinite(found.variance) else []
    # Whoever sets both the exposure and the variance has chosen the levels, as in Cape Cod.
    for note in notes + (trend if exposure is None or variance is None else []):
        warn(note)
    notes += trend + _idle_notes(triangle, sizes) + _recovery_notes(triangle, ladder)
    pattern = pd.Series(found.pattern, triangle.columns, name="pattern")
    rest = scale, found.variance, found.converged, notes
    return ReserveResult(Projection(table.assign(z=found.z), total, pattern, *rest))


def _errors(process: Any, estimation: Any) -> dict[str, Any]:
    return {
        "process_error": np.sqrt(process),
        "estimation_error": np.sqrt(estimation),
        "prediction_error": np.sqrt(process + estimation),
    }


def _check_ladder(triangle: pd.DataFrame, ladder: ChainLadder) -> None:
    """The model's cumulative means are never negative, though a period's mean may be."""
    if (negative := ladder.origin_totals < 0).any():
        raise JaxcredError(
            f"The increments of origin {listing(triangle.index[negative].tolist())} add up to "
            "less than 0, which an over-dispersed Poisson model cannot fit: correct or remove it."
        )
    rounding = -1e-9 * ladder.origin_totals[:, None]
    if not np.isfinite(ladder.fitted).all() or (ladder.fitted.cumsum(axis=1) < rounding).any():
        raise JaxcredError(
            "A development factor does not exist, since the origins that reach some period had "
            "paid less than nothing before it, or have recovered all by its end: merge the "
            "periods, or treat recoveries apart."
        )
    if np.isnan(ladder.scale):
        raise JaxcredError(
            "The triangle has no more cells than parameters in the origins and periods that have "
            "payments, so the dispersion cannot be estimated: it needs at least three origins "
            "and two periods with payments."
        )


def _solve(
    X: np.ndarray, y: np.ndarray, origin: np.ndarray, sizes: np.ndarray, variance: Any
) -> tuple:
    """Each period's rate, each origin's multiplier, their variance, and whether it converged."""
    term = Term(len(sizes), GAMMA, held=variance is not None)
    given = None if variance is None else np.full((1, 1), float(variance))
    rows, model = (
        Rows(y, np.ones(len(y)), np.log(sizes)[origin]),
        Model(POISSON, (term,), restricted=True),
    )
    fit, root = solve_lone(model, X, rows, Grouping(origin, None, given), {})
    found = root.item() ** 2 if variance is None else float(variance)
    return (
        np.exp(fit.beta),
        np.exp(fit.standard[0] @ root[0]),
        found,
        bool(fit.settled & fit.exists),
    )


def _random_years(
    ladder: ChainLadder, seen: np.ndarray, sizes: np.ndarray, variance: Any
) -> _Years:
    """The Poisson-gamma HGLM of the increments over φ.

    It depends on the data through the row and column totals alone. The chain ladder's fitted
    values have the same totals, so they stand in for the data. A period that nets below 0 enters
    with its sign reversed, which keeps both limits: Cape Cod, and the chain ladder.
    """
    live, informed = _informative(ladder, seen, sizes)
    if variance == 0:  # Cape Cod
        rates = np.asarray(ladder.period_totals) / np.where(live, sizes @ seen, 1)
        return _Years(sizes * _total(rates), rates / rates.sum(), np.zeros(len(seen)), 0.0)
    if ladder.scale <= 1e-12 * ladder.fitted.max():  # without noise, experience is fully credible
        common = np.mean(ladder.ultimate[informed] / sizes[informed])
        ultimate = np.where(informed, ladder.ultimate, common * sizes)
        return _Years(ultimate, ladder.pattern, informed.astype(float))
    origin, period = np.nonzero((seen & live)[informed])
    X, y = np.eye(len(live))[period][:, live], ladder.fitted[informed][origin, period]
    found, effects, variance, converged = _solve(
        X, np.abs(y) / ladder.scale, origin, sizes[informed], variance
    )

    rates, levels = np.zeros(len(live)), np.ones(len(seen))
    rates[live], levels[informed] = found, effects
    counts = variance * sizes * (seen @ rates)
    rates *= np.sign(ladder.period_totals)
    ultimate = float(ladder.scale) * sizes * levels * _total(rates)
    z = counts / (1 + counts)
    return _Years(ultimate, rates / rates.sum(), z, variance, converged)


def _informative(
    ladder: ChainLadder, seen: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The periods with payments, and the origins with business that have reached one."""
    live = np.asarray(ladder.period_totals != 0)
    return live, (seen & live).any(axis=1) & (sizes > 0)


def _total(rates: np.ndarray) -> float:
    """The common loss ratio."""
    if rates.sum() <= 0:
        raise JaxcredError(
            "At a common level the recoveries of the late periods exceed all payments: "
            'use years="fixed", or treat recoveries apart.'
        )
    return rates.sum()


def _trend_notes(
    ladder: ChainLadder, seen: np.ndarray, sizes: np.ndarray, total: pd.Series
) -> list[str]:
    live, informed = _informative(ladder, seen, sizes)
    length, step = seen.sum(axis=1), 1 if runs_forward(seen.sum(axis=1)) else -1
    times = np.lexsort((step * np.arange(len(seen)), -length)).argsort()[informed]
    cells = np.ix_(informed, live)
    paid = np.abs(ladder.fitted)[cells]
    trend = level_trend(paid, seen[cells], sizes[informed], times, float(ladder.scale))
    if trend is None or abs(trend.growth) * np.ptp(times) < 0.02:
        return []
    # Ten years show a trend only faintly, so less evidence will do where much is at stake.
    is_costly = abs(total["reserve"] - total["chain_ladder"]) > 0.1 * abs(total["chain_ladder"])
    if trend.p_value >= (0.1 if is_costly else 0.08):
        return []
    text = (
        f"The origins' levels show a trend of {trend.growth:+.1%} from each to the next "
        f"(p = {trend.p_value:.2g}). Random years assume none, and so reserve too "
        f"{'little' if trend.growth > 0 else 'much'} for the young ones: pass an exposure that "
        f'follows the trend, such as on-level premium, or use years="fixed", which reserves '
        f"{total['chain_ladder']:,.0f} against {total['reserve']:,.0f}."
    )
    return [Note("trend", text)]


def _idle_notes(triangle: pd.DataFrame, sizes: np.ndarray) -> list[str]:
    if (sizes > 0).all():
        return []
    text = (
        f"Origin {listing(triangle.index[sizes == 0].tolist())} has neither exposure nor payments, "
        "so it counts for nothing."
    )
    if (unseen := triangle[sizes > 0].isna().all().to_numpy()).any():
        periods = listing(triangle.columns[unseen].tolist())
        text += f" No other has reached period {periods}, so nothing is reserved for it."
    return [Note("idle_origin", text)]


def _recovery_notes(triangle: pd.DataFrame, ladder: ChainLadder) -> list[str]:
    if not (negative := ladder.period_totals < 0).any():
        return []
    text = (
        f"Development period {listing(triangle.columns[negative].tolist())} nets below 0, so the "
        "reserves expect recoveries there."
    )
    return [Note("recoveries", text)]


def _notes(found: _Years, unpaid: pd.Index, given: float | None) -> list[str]:
    notes: list[str] = [] if found.converged else [NOT_CONVERGED]
    if len(unpaid):
        notes.append(
            Note(
                "unpaid_origin",
                f"Origin {listing(unpaid.tolist())} has paid nothing, so the chain ladder gives it "
                'no reserve and no error: years="random" gives it the other years\' level.',
            )
        )
    if found.z.max() < 1e-6 and given is None:
        notes.append(
            Note(
                "singular",
                "The variance between origins is estimated at 0, so z = 0: every origin is "
                "reserved at the common loss ratio, as in the Cape Cod method.",
            )
        )
    return notes


def _netting_notes(triangle: pd.DataFrame, ladder: ChainLadder) -> list[str]:
    """Payments and recoveries that nearly cancel have tiny means, and so huge residuals."""
    paid, size = triangle.fillna(0).to_numpy(), np.abs(ladder.fitted)
    squares = np.divide((paid - ladder.fitted) ** 2, size, out=np.zeros_like(paid), where=size > 0)
    notes: list[str] = []
    for axis, labels, name in (
        (0, triangle.columns, "development period"),
        (1, triangle.index, "origin"),
    ):
        cancels = np.abs(paid.sum(axis)) < 0.1 * np.abs(paid).sum(axis)
        if (found := cancels & (squares.sum(axis) > squares.sum() / 2)).any():
            notes.append(
                Note(
                    "netting",
                    f"The payments and recoveries of {name} {listing(labels[found].tolist())} "
                    "nearly cancel, which makes up most of the scale and inflates the errors: "
                    f"{_MERGE}.",
                )
            )
    return notes


class ReserveResult(Stored):
    """Reserves and their errors from `reserve`, in the units of the payments.

    Attributes
    ----------
    reserves : pandas.DataFrame
        A row for each origin. `latest` is paid so far, `reserve` is yet to be paid, and `ultimate`
        is their sum. `chain_ladder` is the reserve with fixed years. The squares of `process_error`
        and `estimation_error` add up to that of `prediction_error`. `z` is the credibility of the
        origin's experience.
    total : pandas.Series
        Those columns but `z`, for all origins together. The errors allow for covariances.
    pattern : pandas.Series
        Each development period's share of the ultimate.
    scale : float
        Pearson's dispersion φ: an increment's variance over the size of its mean.
    variance : float
        The variance of the origins' multipliers. It is infinite for fixed years.
    converged : bool
        Whether the estimates settled. If not, do not use them.
    notes : list of str
        Every remark on the fit. Each has a `code`, which stays when its wording changes.

    Examples
    --------
    >>> paid = jc.datasets.taylor_ashe()
    >>> columns = {"origin": "origin", "development": "development", "paid": "paid"}
    >>> ladder = jc.reserve(paid, years="fixed", **columns)
    >>> ladder.pattern.head(3).round(3).tolist()
    [0.069, 0.172, 0.181]
    >>> ladder.reserves["reserve"].tail(2).round().tolist()
    [4278972.0, 4625811.0]
    """

    kind = "reserves"

    def __init__(self, projection: Projection) -> None:
        self._projection = projection
        self.reserves, self.total = projection.reserves.copy(), projection.total.copy()
        self.pattern, self.scale = projection.pattern.copy(), projection.scale
        self.variance, self.converged = projection.variance, projection.converged
        self.notes = list(projection.notes)

    def summary(self) -> Summary:
        """The total reserve and its error, each origin's figures, and the notes.

        Returns
        -------
        Summary
            Text for a terminal, which a notebook shows as tables.

        Examples
        --------
        >>> paid = jc.datasets.taylor_ashe()
        >>> columns = {"origin": "origin", "development": "development", "paid": "paid"}
        >>> ladder = jc.reserve(paid, years="fixed", **columns)
        >>> ladder.summary().splitlines()[0]
        'Over-dispersed Poisson chain ladder'
        """
        facts = {
            "Years": "fixed"
            if np.isinf(self.variance)
            else f"random, variance {self.variance:.6g}",
            "Scale": self.scale,
            "Reserve": f"{self.total['reserve']:,.2f}",
            "Prediction error": f"{self.total['prediction_error']:,.2f}",
        }
        shown = self.reserves.drop(columns=["process_error", "estimation_error"])
        title = "Over-dispersed Poisson chain ladder"
        return make_summary(title, facts, {"Reserves": shown}, self.notes, max_rows=40)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.reserves)} origins>"

    def state(self) -> dict[str, Any]:
        return self._projection._asdict()

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        return cls(Projection(**state))
