"""What every kind of random term answers, so that no other code asks which kind it is.

A term is read from the formula by `parse`, and `learn` then gives it what the fitted rows say: its
levels, knots or neighbours. The defaults here are those of a term that has nothing special to say.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from formulaic.parser.types import Term as FixedTerm

from jaxcred.engine import (
    Design,
    Field,
    Fitted,
    Term,
    cross_sums,
    inverse_root,
    product,
    sums,
    transformed,
)
from jaxcred.formulas.encoding import Encoded, Encoding
from jaxcred.formulas.syntax import Call
from jaxcred.likelihoods.correlations import Correlation
from jaxcred.likelihoods.laws import Law
from jaxcred.tables.columns import Levels, group_levels, match_groups
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.terms.new_points import NewPoints

SIDES = np.array([0, -1, 1])  # an estimate, and the two ends of its interval

# What a tariff's table, or a plot, of a term runs over.
Axis = Literal["levels", "numbers", "places", "areas"]
Margin = Callable[[np.ndarray], float]  # of a linear function of some parameters
Intervals = dict[str, np.ndarray]  # by name, at `SIDES`
# Z, and each row's variance that the fitted effects leave, if the term's variance is 1.
Weights = tuple[Design | None, np.ndarray | None]
Kind = TypeVar("Kind", bound="RandomTerm")


class Rows(Protocol):
    """Fitted rows or new ones, with the encoded `inputs` of each of the formula's random terms."""

    @property
    def frame(self) -> pd.DataFrame: ...

    @property
    def effects(self) -> Sequence[Encoded]: ...


class Table(Protocol):
    """What a model is fitted to. `sample` holds the rows of `frame` that count, at `live`."""

    frame: pd.DataFrame
    live: np.ndarray
    effects: list[Encoding]
    correlations: dict[str, Any]
    bases: dict[int, Any]  # what each term has learned, by its `index`. It is saved with the fit.
    is_updated: bool

    @property
    def sample(self) -> Rows: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomTerm:
    """One of a formula's terms whose effects are random.

    A written term may learn several *parts*, each with a variance of its own. To the engine every
    part is a term, and `k` is its place among those of a fit.
    """

    calls: ClassVar[tuple[str, ...]]  # the names before its brackets
    usage: ClassVar[str]  # for the error, where it is miswritten
    axis: ClassVar[Axis | None] = None  # without one, a tariff refuses the term
    is_structured: ClassVar[bool] = False  # whether one variance scales effects at coordinates
    is_sparse: ClassVar[bool] = False  # whether the engine's levels are a Markov field's nodes
    counts_periods: ClassVar[bool] = False  # whether its input is time
    given_as: ClassVar[Literal["borders", "python"] | None] = None  # what `using` names
    numbers_at_once: ClassVar[int] = 10_000_000  # in one piece of a prediction

    text: str
    inputs: list[FixedTerm]  # the expressions that it reads: slopes, or coordinates
    columns: tuple[str, ...] = ()  # those whose combinations are its levels
    unpenalised: tuple[str, ...] = ()  # the fixed terms that it adds to the formula
    using: str = ""  # its entry in the fit's `correlations`
    label: str | None = None  # the column whose labels stand for coordinates
    predictor: int = 0  # 0 for the mean, and then the family's parameters that have a formula
    index: int = 0  # its place among the formula's random terms
    # The rest is learned.
    part: int = 0
    name: str = ""
    levels: Levels = None  # type: ignore[assignment]  # of every row, also of those without weight

    # As it is written

    @classmethod
    def parse(cls, call: Call) -> Sequence["RandomTerm"]:
        """A term for each group of the call. Raises `Miswritten` if the call is not its own."""
        raise NotImplementedError

    def recast(self, kind: type[Kind], **changes: Any) -> Kind:
        """This term as a subclass, which its rows or its correlation call for."""
        return kind(**{each.name: getattr(self, each.name) for each in fields(self)} | changes)

    @property
    def written_effects(self) -> list[Hashable]:
        """What no other term of the formula may repeat."""
        return [self.text]

    @property
    def claimed_columns(self) -> list[str]:
        """The columns that a formula's `.` leaves to this term."""
        return list(self.columns)

    def bound(self, correlations: Mapping[str, Any]) -> "RandomTerm":
        """The term, once it is known what the user gave for its `using`."""
        return self

    def checked(self, given: Any) -> Any:
        """What the user gave for its `using`, in the form in which it is saved."""
        return given

    def varies_by_label(self, correlations: Mapping[str, Any]) -> bool:
        """Whether its labels differ in prior variance, and so in the collective's rate."""
        return False

    def as_fixed(self, constrained: Collection[str]) -> FixedTerm | None:
        """The fixed term that replaces it and its inputs, if these folded names are constrained."""
        return None

    def notes(self, table: Table) -> Iterable[str]:
        """What a new fit should say of the term's inputs."""
        return ()

    def check_new_rows(self, table: Table, encoded: Encoded, rows: pd.Index) -> None:
        """Warn of new rows on which the term's estimates have no bearing."""

    def learn(self, table: Table) -> Sequence["RandomTerm"]:
        """The term's parts, with what they have learned from the fitted rows."""
        raise NotImplementedError

    # As it is learned

    @property
    def identity(self) -> Hashable:
        """Learned terms that share it are `joined`."""
        return self.index, self.part

    def joined(self, other: Self) -> Self:
        raise NotImplementedError

    def named(self, others: Iterable["RandomTerm"]) -> str:
        """The term's name in results, given the other terms of its predictor."""
        return self.name

    @property
    def whole_name(self) -> str:
        """The name that its parts share."""
        return self.name

    @property
    def effects(self) -> list:
        """The labels of one level's effects."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self.levels.labels)

    @property
    def shape(self) -> tuple[int, int]:
        """Of its effects in the engine."""
        return self.size, len(self.effects)

    @property
    def is_intercept(self) -> bool:
        return False

    @property
    def is_shared(self) -> bool:
        """Whether it is part of every risk's collective premium, as a smooth or a map is."""
        return not (self.columns or self.label)

    @property
    def correlation(self) -> Correlation | None:
        return None

    def check_identified(self, live: np.ndarray, noise_is_alike: bool) -> None:
        """Refuse rows that cannot estimate its variance.

        `noise_is_alike` says that an effect for each row would look just like the family's noise.
        """

    def checked_variance(self, given: Any) -> np.ndarray:
        """The user's `variance=` for the term, as the matrix that the engine holds."""
        raise NotImplementedError

    # For the engine

    def prior(self, law: Law, held: bool) -> Term:
        """The effects' distribution. `law` is that of the mean's ordinary terms."""
        raise NotImplementedError

    def fitted_levels(self, live: np.ndarray) -> tuple[np.ndarray, Field | None]:
        """The engine's level of each row that counts, and the field of a sparse term."""
        return self.levels.codes if live.all() else self.levels.codes[live], None

    @property
    def slopes(self) -> list[tuple[int, int]]:
        """For each column of a dense Z: the `index` of the term that wrote it, and its place there.

        It is empty unless the columns are the inputs as they stand, which `as_jax` can replace.
        """
        return []

    @property
    def points(self) -> np.ndarray | None:
        """What the engine evaluates the term's correlation at."""
        return None

    def designs(self, rows: Rows, raw: Any = None) -> list[Weights]:
        """For every part. Rows at new points need `raw`, the correlation's parameters."""
        raise NotImplementedError

    def engine_basis(self, basis: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """The `Grouping.basis` that gives back the basis which a fit has stored."""
        return basis

    def carried(self, before: Self, basis: Any, triangle: Any, raw: Any) -> tuple[Any, Any]:
        """The stored basis and triangle of `before`, for this term on further rows."""
        return basis, triangle

    # For new rows

    def locate(self, frame: pd.DataFrame) -> tuple[np.ndarray, int]:
        """Each row's level, with new levels numbered after the known ones; and how many in all."""
        if not self.columns:
            return np.zeros(len(frame), np.int32), 1
        codes, labels = group_levels(frame, self.columns)
        known = self.levels.labels
        if isinstance(known, pd.MultiIndex):
            pairs = zip(known.levels, labels.levels, self.columns, labels.codes, strict=True)
            parts = [match_groups(ours, theirs, name)[code] for ours, theirs, name, code in pairs]
            position = pd.MultiIndex.from_arrays(known.codes).get_indexer(
                pd.MultiIndex.from_arrays(parts)
            )
        else:
            position = match_groups(known, labels, self.name)
        new = position < 0
        position = np.where(new, self.size + np.cumsum(new) - 1, position)
        return position[codes].astype(np.int32), self.size + int(new.sum())

    def engine_levels(self, codes: np.ndarray, rows: Rows) -> tuple[np.ndarray, Field | None]:
        """The engine's level of rows with these codes, and a sparse term's field with room."""
        return codes, None

    def check_rows(self, rows: Rows, raw: Any) -> None:
        """Refuse rows that have no effect at the correlation's parameters `raw`."""

    def held_variance(self, rows: Rows, cov: Callable[[], np.ndarray]) -> np.ndarray | None:
        """What a premium adds to each row's variance. `cov` gives that of all parts' effects."""
        return None

    def detail(self, fitted: Fitted, k: int, rows: Rows) -> Any:
        """The `Detail` that its effects leave out, if they stand for a finer field."""
        return None

    def new_points(self, rows: Rows, fitted_rows: Rows, raw: Any) -> NewPoints | None:
        """For `as_jax`: what its design and variance at these rows owe to the parameters."""
        return None

    def piece_numbers(self, rows: Rows) -> np.ndarray | None:
        """Each row's piece, if the rows are too many to predict at once."""
        width = self.shape[1]
        has_levels = self.columns and all(name in rows.frame for name in self.columns)
        if not (has_levels and width > 1 and len(rows.frame) * width**2 > self.numbers_at_once):
            return None
        # Every piece carries the fitted levels, so it may as well have as many new ones.
        new_levels = np.maximum(self.locate(rows.frame)[0] - self.size, 0)
        numbers = new_levels // max(self.numbers_at_once // width**2, self.size)
        return numbers if numbers.any() else None

    # For results

    def rated_levels(self, table: Table, rows: Rows, known: np.ndarray) -> Levels:
        """The lines of its premiums, for `rows`, which are the table's at `known`."""
        if self.columns:
            return self.levels._replace(codes=self.levels.codes[known])
        columns = (self.label,) if self.label else tuple(table.effects[self.index].columns)
        return group_levels(rows.frame, columns)

    def credibility(self, fitted: Fitted, k: int, weight: np.ndarray) -> np.ndarray:
        """Each level's z: the share of its prior variance that its information `weight` removes.

        With several effects, that is measured at the level's average row.
        """
        (group, Z, *_), root, size = fitted.problem.groupings[k], fitted.at.roots[k], self.size
        information = transformed([root.T], {(0, 0): cross_sums(Z, Z, weight, group, size)})[0, 0]
        if len(root) == 1:
            sharpness = fitted.model.terms[k].law.sharpness(fitted.at.shapes[k])
            return information[:, 0, 0] / (sharpness + information[:, 0, 0])
        average = sums(Z, weight, group, size) @ root
        left = product(inverse_root(np.eye(len(root)) + information)[0], average[:, :, None])
        before = (average**2).sum(axis=1)
        ratio = np.divide((left**2).sum(axis=(1, 2)), before, np.ones(size), where=before > 0)
        return np.clip(1 - ratio, 0, 1)

    def every_cell(self) -> tuple[np.ndarray | None, Field | None]:
        """A sparse term's node for each level and effect, and its field with room for them."""
        return None, None

    def covariance_table(self, cov: np.ndarray, raw: np.ndarray | None) -> pd.DataFrame:
        """The term's entry in `cov_re`, from the covariance of one of the engine's levels."""
        return pd.DataFrame(np.array(cov), self.effects, self.effects)

    def row_variance(self, cov: pd.DataFrame) -> float:
        """The greatest prior variance of a row's effect, or infinity if `cov` does not bound it."""
        return np.inf

    def as_variance(self, cov: pd.DataFrame, root: np.ndarray, raw: Any) -> Any:
        """The `variance=` that holds it at its estimate."""
        return cov

    @property
    def extent(self) -> str:
        """For a summary: how many levels it has, if it has a group."""
        return f"{self.size:,}" * bool(self.columns)

    @property
    def variance_names(self) -> list[str]:
        """What results call each of its variances."""
        return self.effects

    @property
    def compared_effects(self) -> list[str]:
        """What a nested fit's term of the same name must have too."""
        return self.effects

    def shown(self, parameter: str, value: Any) -> Any:
        """A parameter of its correlation or its law, in the user's units."""
        return value

    def named_variances(self, prior: Term, roots: Any, raw: Any) -> dict[str, Any]:
        """The term's variances and covariances, from roots that may have leading axes of draws."""
        raise NotImplementedError

    def wald_intervals(
        self, fitted: Fitted, k: int, prior: Term, entries: np.ndarray, margin: Margin
    ) -> Intervals:
        """Of its variances. `margin` is of a function of `entries`, which the solver moves."""
        raise NotImplementedError

    def summary(self, cov: pd.DataFrame, spreads: Callable[[], pd.Series]) -> dict[str, dict]:
        """The term's lines in a summary. `spreads` gives the estimates of `variance_intervals`."""
        raise NotImplementedError

    def singularity(self, triangle: np.ndarray) -> str:
        """What it has, and what follows, where its covariance is singular; or "" for no note."""
        raise NotImplementedError


def parts_of(terms: Sequence[RandomTerm], k: int) -> list[int]:
    """The places of all the parts of the written term to which the term `k` belongs."""
    return [j for j, term in enumerate(terms) if term.index == terms[k].index]


def designs_of(
    terms: Sequence[RandomTerm], rows: Rows, shapes: Sequence[Any] = ()
) -> list[Weights]:
    """One for each term. A term's parts are made together, so that they share their codes."""
    pairs = zip(terms, shapes or [None] * len(terms), strict=True)
    return [each for term, raw in pairs if not term.part for each in term.designs(rows, raw)]


def rounded(spreads: Mapping[str, float]) -> dict[str, Any]:
    """For a line of a summary."""
    return {name: float(f"{value:.4g}") for name, value in spreads.items()}


def checked_covariance(given: Any, width: int, name: str) -> np.ndarray:
    """A user's number, diagonal or matrix, as the covariance of so many effects."""
    try:
        matrix = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        matrix = np.full(1, np.nan)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    shaped = matrix.shape == (width, width) and np.isfinite(matrix).all()
    if not (shaped and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] >= 0):
        needed = "a number, 0 or more" if width == 1 else f"a {width}×{width} covariance matrix"
        raise JaxcredError(f"The variance of {quoted(name)} must be {needed}.")
    return matrix
