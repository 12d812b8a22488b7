"""`jaxcred.reserve` and its result."""

from numbers import Real
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.applications.triangle import read_triangle
from jaxcred.engine.model import Grouping, Model, Term
from jaxcred.likelihoods.families import POISSON
from jaxcred.likelihoods.laws import GAMMA
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.development import ChainLadder, chain_ladder, estimation_covariance
from jaxcred.models.mixed.lone import solve_lone
from jaxcred.regression.description import NOT_CONVERGED
from jaxcred.results.stored import Stored
from jaxcred.results.summary import Summary, make_summary
from jaxcred.runtime.compiled import compiled
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn
from jaxcred.tables.notes import Note

_MERGE = "merge it with a neighbour, or treat recoveries apart"

_chain_ladder, _covariance = compiled(chain_ladder), compiled(estimation_covariance)


class Projection(NamedTuple):
    """These names are part of the saved format."""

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
    """Reserves and their prediction errors, from an over-dispersed Poisson chain ladder.

    `data` is a long table whose columns `origin`, `development` and `paid` name, or else a
    triangle with a row for each origin and NaN in the future. With `years="fixed"` this is the
    chain ladder. With "random", each origin has a gamma multiplier on a common loss ratio to
    `exposure`: a column, or a value for each origin. `variance` fixes the multipliers' variance.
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
    own = np.divide(found.z, past, out=np.full(len(past), prior), where=past > 0)
    errors = scale * np.asarray(_covariance(mean, seen, own))

    latest = ladder.origin_totals
    sums = {
        "latest": latest,
        "ultimate": latest + future,
        "reserve": future,
        "chain_ladder": ladder.ultimate * (~seen @ ladder.pattern),
    }
    table = pd.DataFrame(sums | _errors(scale * future, np.diag(errors)), triangle.index)
    total = {name: values.sum() for name, values in sums.items()}
    total = pd.Series(total | _errors(scale * future.sum(), errors.sum()))
    notes = _notes(found, triangle.index[(latest == 0) & (years == "fixed")], variance)
    notes += _netting_notes(triangle, ladder)
    for note in notes:
        warn(note)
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
    """The model's means are positive, and add up to each row's and each column's total."""
    for totals, labels, name, remedy in (
        (ladder.period_totals, triangle.columns, "development period", _MERGE),
        (ladder.origin_totals, triangle.index, "origin", "correct or remove it"),
    ):
        if (totals < 0).any():
            raise JaxcredError(
                f"The increments of {name} {listing(labels[totals < 0].tolist())} add up to "
                f"less than 0, which an over-dispersed Poisson model cannot fit: {remedy}."
            )
    if not (np.isfinite(ladder.fitted).all() and (ladder.fitted >= 0).all()):
        raise JaxcredError(
            "A development factor does not exist, since the origins that reach some period had "
            "paid less than nothing before it: merge the early periods, or treat recoveries apart."
        )
    if np.isnan(ladder.scale):
        raise JaxcredError(
            "The triangle has no more cells than parameters, so the dispersion cannot be "
            "estimated: it needs at least three origins with payments."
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
    values have the same totals and are never negative, so they stand in for the data.
    """
    live = ladder.period_totals > 0
    informed = (seen & live).any(axis=1)  # the others have not reached a period with payments
    if variance == 0:  # Cape Cod
        rates = ladder.period_totals / (sizes @ seen)
        return _Years(sizes * rates.sum(), rates / rates.sum(), np.zeros(len(seen)), 0.0)
    if ladder.scale <= 1e-12 * ladder.fitted.max():  # without noise, experience is fully credible
        common = np.mean((ladder.ultimate / sizes)[informed])
        ultimate = np.where(informed, ladder.ultimate, common * sizes)
        return _Years(ultimate, ladder.pattern, informed.astype(float))
    origin, period = np.nonzero((seen & live)[informed])
    X, y = np.eye(len(live))[period][:, live], ladder.fitted[informed][origin, period]
    found, effects, variance, converged = _solve(
        X, np.asarray(y / ladder.scale), origin, sizes[informed], variance
    )

    rates, levels = np.zeros(len(live)), np.ones(len(seen))
    rates[live], levels[informed] = found, effects
    counts = variance * sizes * (seen @ rates)
    ultimate = ladder.scale * sizes * levels * rates.sum()
    z = counts / (1 + counts)
    return _Years(ultimate, rates / rates.sum(), z, variance, converged)


def _notes(found: _Years, unpaid: pd.Index, given: float | None) -> list[str]:
    notes: list[str] = [] if found.converged else [NOT_CONVERGED]
    if len(unpaid):
        notes.append(
            Note(
                "unpaid_origin",
                f"Origin {listing(unpaid.tolist())} has paid nothing, so the chain ladder gives it "
                "no "
                'reserve and no error: years="random" gives it the other years\' level.',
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
    paid, fitted = triangle.fillna(0).to_numpy(), ladder.fitted
    squares = np.divide((paid - fitted) ** 2, fitted, out=np.zeros_like(paid), where=fitted > 0)
    notes: list[str] = []
    for axis, labels, name in (
        (0, triangle.columns, "development period"),
        (1, triangle.index, "origin"),
    ):
        cancels = paid.sum(axis) < 0.1 * np.abs(paid).sum(axis)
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
    """`reserves` has a row for each origin, and `total` the same columns for all together.

    `pattern` is each development period's share, `scale` is φ, and `variance` is that of the
    origins' multipliers: infinite for fixed years.
    """

    kind = "reserves"

    def __init__(self, projection: Projection) -> None:
        self._projection = projection
        self.reserves, self.total = projection.reserves.copy(), projection.total.copy()
        self.pattern, self.scale = projection.pattern.copy(), projection.scale
        self.variance, self.converged = projection.variance, projection.converged
        self.notes = list(projection.notes)

    def summary(self) -> Summary:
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
    def from_state(cls, state: dict[str, Any], **own: Any) -> Self:
        return cls(Projection(**state))
