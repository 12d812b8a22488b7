"""Terms whose effects lie at coordinates, and share one variance: series, maps, graphs and smooths.

A row's effect is w′v, where v ~ N(0, σ²K). A kind of term says where v lies (`learn_bases`), what
the correlation K is, and each point's weights w (`weights`).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcred.engine import Coded, Design, Fitted, Term
from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.periods import CALENDARS
from jaxcred.likelihoods.laws import NORMAL, Law
from jaxcred.tables.columns import Levels, cross, group_levels
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.term import (
    SIDES,
    Intervals,
    Margin,
    RandomTerm,
    Rows,
    Table,
    Weights,
    checked_covariance,
    rounded,
)

_TABULATED_AT_ONCE = 4_000_000  # weights


class Basis(NamedTuple):
    """What one part of a term learned from the fitted rows. These names are saved."""

    correlation: str  # a built-in one, the name of the user's, or "" for independent effects
    points: np.ndarray  # (points, coordinates): where the effects lie, or a smooth's knots
    unit: float = 1.0  # the distance that the correlation sees as 1
    mixing: np.ndarray | None = None  # from a smooth's or a reduced map's functions to its effects
    calendar: str = ""  # how the points write periods, if they are no plain numbers
    sparse: bool = False
    neighbours: np.ndarray | None = None  # the places that each of a sparse map's depends on

    @property
    def width(self) -> int:
        return len(self.points) if self.mixing is None else self.mixing.shape[1]

    def scaled(self, points: np.ndarray | None = None) -> np.ndarray:
        """`points`, by default the basis's, in the units in which the correlation measures."""
        points = self.points if points is None else points
        counted = CALENDARS[self.calendar].checked_count(points) if self.calendar else points
        return counted / self.unit


class Belief(NamedTuple):
    """The posterior of a term without groups, which prices a point without the fit's rows."""

    raw: np.ndarray  # the correlation's parameters
    variance: float
    mean: np.ndarray  # of the effects of all its parts
    cov: np.ndarray  # of a sparse term, two rows: the variances, and each node's information
    carried: Sequence[float] = ()  # a reduced map's `Detail.carried_range`

    def log_means(self, weights: np.ndarray, left: np.ndarray) -> np.ndarray:
        """log E[exp(effect)] at points with these weights, and this further variance."""
        return weights @ self.mean + (np.sum((weights @ self.cov) * weights, axis=1) + left) / 2

    def pieces(self, points: np.ndarray) -> list[np.ndarray]:
        return np.array_split(points, 1 + len(points) * len(self.mean) // _TABULATED_AT_ONCE)


def distinct_points(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the points in order."""
    parts = [pd.factorize(column, sort=True) for column in coordinates.T]
    codes, example = cross((codes for codes, _ in parts), (len(values) for _, values in parts))
    return codes.astype(np.intp), coordinates[example]


@dataclass(frozen=True, eq=False, kw_only=True)
class Structured(RandomTerm):
    is_structured = True

    bases: tuple[Basis, ...] = ()  # one for each part
    part_label: str = ""

    @property
    def basis(self) -> Basis:
        return self.bases[self.part]

    # What a kind of term gives

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> Sequence[Basis]:
        """One for each part, from the fitted rows."""
        raise NotImplementedError

    def weights(self, points: np.ndarray, raw: Any = None) -> tuple[np.ndarray, np.ndarray | None]:
        """Each point's weights on this part's effects, and the share of σ² that they leave."""
        raise NotImplementedError

    def part_labels(self, encoding: Encoding) -> list[str]:
        """What tells its parts apart in results."""
        return [""]

    def check_inputs(self, encoding: Encoding) -> None:
        if encoding.labels or len(encoding.names) != len(self.inputs):
            raise JaxcredError(
                f"{quoted(self.text)} needs numbers, but "
                f"{listing(encoding.labels or encoding.expressions)} is not one column of them: "
                "convert it."
            )

    def coordinates(self, rows: Rows) -> np.ndarray:
        """A column for each input. That of a factor holds its levels' numbers."""
        return rows.effects[self.index].matrix()

    def with_given(self, correlations: Mapping[str, Any]) -> Self:
        """With the user's function, matrix or graph."""
        return self

    def with_bases(self, bases: Sequence[Basis]) -> "Structured":
        """With what it has learned, as the class that this calls for."""
        return replace(self, bases=tuple(bases))

    def moved(self, coordinates: np.ndarray) -> Sequence[Basis]:
        """The bases for other rows, at the same parameters."""
        return self.bases

    def on_rows(self, table: Table) -> Self:
        """With what it keeps of the fitted rows, beside its bases."""
        return self

    def first_spread(self, raw: Any) -> float:
        """The sd of its first effect, if its variance is 1."""
        return 1.0

    def priced_weights(self, points: np.ndarray, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Each point's weights on all parts' effects, and what its premium's variance adds."""
        weights, left = self.weights(points, belief.raw)
        return weights, np.zeros(len(points)) if left is None else belief.variance * left

    def warn_outside(self, coordinates: np.ndarray, rows: pd.Index) -> None:
        """Warn of new rows at which its estimates say little."""

    # What follows from that

    def learn(self, table: Table) -> list["Structured"]:
        encoding = table.effects[self.index]
        self.check_inputs(encoding)
        everyone = Levels(np.zeros(len(table.frame), np.int32), pd.Index(["all"]))
        levels = group_levels(table.frame, self.columns) if self.columns else everyone
        term = replace(self.with_given(table.correlations), levels=levels)
        if (bases := table.bases.get(self.index)) is None:
            bases = term.learn_bases(term.coordinates(table.sample), encoding)
        elif table.is_updated:
            bases = term.with_bases(bases).moved(term.coordinates(table.sample))
        table.bases[self.index] = bases
        whole, name = term.with_bases(bases).on_rows(table), ":".join(self.columns)
        labels = enumerate(whole.part_labels(encoding))
        return [replace(whole, part=part, part_label=label, name=name) for part, label in labels]

    @property
    def input_names(self) -> list[str]:
        return [each.factors[0].expr for each in self.inputs]

    def has_numbers(self, rows: Rows) -> bool:
        """Whether each input is one column of numbers. `learn` refuses the term otherwise."""
        return len(rows.effects[self.index].dense) == len(self.inputs)

    def look_up(self, correlations: Mapping[str, Any], what: str) -> Any:
        """What the user gave for its `using`."""
        if self.using not in correlations:
            raise JaxcredError(
                f"{quoted(self.text)} needs its {what}: "
                f"pass correlations={{{quoted(self.using)}: ...}}."
            )
        return correlations[self.using]

    @staticmethod
    def at_typical_label(rows: Rows, variances: np.ndarray) -> np.ndarray:
        """The coordinates of the collective, for rows without labels: the median variance's."""
        return np.full((len(rows.frame), 1), np.argsort(variances)[len(variances) // 2])

    def checked_points(self, coordinates: np.ndarray, least: int, remedy: str = "") -> np.ndarray:
        """The distinct points, of which there must be so many."""
        points = distinct_points(coordinates)[1]
        if len(points) < least:
            raise JaxcredError(
                f"{quoted(self.text)} needs at least {least} distinct values, but the rows have "
                f"{len(points)}: {remedy}use an ordinary term."
            )
        return points

    def named(self, others: Iterable[RandomTerm]) -> str:
        """The term goes by its group's name, unless another term has that group too."""
        if self.columns and all(other.name != self.name for other in others):
            return self.name
        return self.text + f"[{self.part_label}]" * bool(self.part_label)

    @property
    def whole_name(self) -> str:
        return self.name.removesuffix(f"[{self.part_label}]")

    @cached_property
    def effects(self) -> list:
        return self.effect_labels()

    def effect_labels(self) -> list:
        if self.basis.mixing is not None:
            return list(range(1, self.basis.width + 1))
        return [", ".join(f"{x:.12g}" for x in point) for point in self.basis.points]

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.basis.width

    def checked_variance(self, given: Any) -> np.ndarray:
        return checked_covariance(given, 1, self.name)

    def prior(self, law: Law, held: bool) -> Term:
        levels, width = self.shape
        given: Any = {"held": held, "predictor": self.predictor, "correlation": self.correlation}
        return Term(levels, NORMAL, (width,), shared=True, sparse=self.is_sparse, **given)

    def designs(self, rows: Rows, raw: Any = None) -> list[Weights]:
        codes, points = distinct_points(self.coordinates(rows))
        found: list[Weights] = []
        for part in self.parts():
            weights, left = part.weights(points, raw)
            design = self.design(codes, weights, left is None)
            found.append((design, None if left is None else left[codes]))
        return found

    def design(self, codes: np.ndarray, weights: np.ndarray, is_exact: bool) -> Design:
        """Z, from each row's point and each point's weights."""
        return Design(np.empty((len(codes), 0)), (Coded(codes, weights),))

    def parts(self) -> list[Self]:
        return [replace(self, part=part) for part in range(len(self.bases))]

    def engine_basis(self, basis: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """A number, by which the root of its correlations is multiplied."""
        return basis[:1, :1] / self.first_spread(raw)

    def variance(self, root: Any, raw: Any) -> Any:
        """σ², from Λ, which may have leading axes of draws."""
        return (np.asarray(root)[..., 0, 0] / self.first_spread(raw)) ** 2

    def as_variance(self, cov: pd.DataFrame, root: np.ndarray, raw: Any) -> Any:
        return float(self.variance(root, raw))

    @property
    def points_at_once(self) -> int:
        """How many new points one piece of a prediction takes."""
        return max(self.numbers_at_once // sum(basis.width for basis in self.bases), 1)

    def piece_numbers(self, rows: Rows) -> np.ndarray | None:
        """Rows at one point stay together."""
        if not self.label and len(rows.frame) > self.points_at_once:
            numbers = distinct_points(self.coordinates(rows))[0] // self.points_at_once
            if numbers.any():
                return numbers
        return super().piece_numbers(rows)

    def log_means(self, points: np.ndarray, belief: Belief) -> np.ndarray:
        """log E[exp(effect)] at each point, of all its parts together."""
        pieces = (self.priced_weights(piece, belief) for piece in belief.pieces(points))
        return np.concatenate([belief.log_means(*piece) for piece in pieces])

    @property
    def variance_names(self) -> list[str]:
        return ["variance"]

    @property
    def compared_effects(self) -> list[str]:
        return [self.text]

    def named_variances(self, prior: Term, roots: Any, raw: Any) -> dict[str, Any]:
        return {"variance": self.variance(roots, raw)}

    def wald_intervals(
        self, fitted: Fitted, k: int, prior: Term, entries: np.ndarray, margin: Margin
    ) -> Intervals:
        """Symmetric in log sd; at a variance of 0, in the sd. A held variance has no width."""
        variance = self.variance(fitted.at.roots[k], fitted.at.shapes[k])
        if prior.held:
            return {"variance": np.full(3, variance)}
        reach = margin(np.ones(1))
        if entries[0]:
            return {"variance": variance * np.exp(2 * reach / abs(entries[0]) * SIDES)}
        return {
            "variance": np.array([0, 0, (fitted.problem.groupings[k].basis[0, 0] * reach) ** 2])
        }

    def summary(self, cov: pd.DataFrame, spreads: Callable[[], pd.Series]) -> dict[str, dict]:
        named = ((name.rpartition(": "), value) for name, value in spreads().items())
        line = {what: value for (owner, _, what), value in named if owner == self.name}
        variance = line["variance"]
        return {self.name: rounded({"variance": variance, "sd": variance**0.5} | line)}

    def singularity(self, triangle: np.ndarray) -> str:
        return "a variance of zero, so its other parameters mean nothing"
