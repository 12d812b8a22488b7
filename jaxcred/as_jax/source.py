"""The static part of a model's pytree, and the table's fit that the model came from.

JAX takes two pytrees with equal static parts for one, and runs the first one's program on the
second one's arrays. So a traced function may read only `Structure`, which is compared, and never
`Source`, which is not.
"""

import itertools
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcred.engine import Outcomes, TracedFit
from jaxcred.fitted.description import Description
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.tables.errors import JaxcredError

_counter = itertools.count()
_fit_numbers: weakref.WeakKeyDictionary[Description, int] = weakref.WeakKeyDictionary()


@dataclass(eq=False)
class Source:
    """What only Python can use, for `encode`, `labels` and the wording of errors."""

    fit: Description
    traced: TracedFit  # of the table's own size
    coefficients: Coefficients  # of the mean's columns in `traced`
    line_counts: list[int]  # of each table of premiums
    labels: pd.Index | None = None  # of the books
    book_of_row: Any = None
    undrawable: JaxcredError | None = None  # why it cannot be simulated
    has_warned: bool = False

    def __post_init__(self) -> None:
        # A model carries these as an array, to tell whether this is still its source.
        number = next(_counter)
        self.numbers = np.array([_fit_numbers.setdefault(self.fit, number), number], np.int32)


@dataclass(frozen=True)
class Structure:
    """What the formula, the family and the method decide."""

    groups: tuple[tuple[str | None, int], ...]  # each `group` of `premiums`, and its table's place
    penalties: tuple[str, ...]
    lawless: tuple[str, ...]  # terms held at 0, for whose law the normal stands in
    # For a simulation: the outcomes, and the terms that stay as fitted. None if it is refused.
    drawing: tuple[Outcomes | None, tuple[int, ...]] | None


@dataclass(frozen=True, eq=False)
class Static:
    """Equal for two models of one structure.

    The length of `premiums` must be known to a trace, yet follows from the data: a GLM has a line
    for each cell. So it is compared once a trace has asked for it, and not before.
    """

    structure: Structure
    source: Source
    _asked: set[int] = field(default_factory=set)

    def line_count(self, place: int) -> int:
        self._asked.add(place)
        return self.source.line_counts[place]

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Static) and self.structure == other.structure):
            return False
        ours, theirs = self.source.line_counts, other.source.line_counts
        return all(ours[place] == theirs[place] for place in self._asked | other._asked)

    def __repr__(self) -> str:
        return repr(self.structure)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_array(what: str, values: Any, count: int, rows: str) -> Array:
    """A user's number, or array with an entry for each of so many `rows`, in JAX's precision."""
    if isinstance(values, Mapping):
        raise JaxcredError(f"{what} must be an array, not a dict.")
    try:
        values = jnp.asarray(
            values.to_numpy(float) if hasattr(values, "to_numpy") else values, float
        )
    except (TypeError, ValueError):
        raise JaxcredError(f"{what} must hold numbers.") from None
    if values.shape not in ((count,), ()):
        raise JaxcredError(
            f"{what} has the shape {values.shape}, but needs an entry for each of the "
            f"{count:,} {rows}: for many at once, use jax.vmap."
        )
    return values
