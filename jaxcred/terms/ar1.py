"""`ar1(year | g)`: each level's effects follow an autoregression, with correlation ρ^gap.

A long panel is sparse: it has an effect only where a level has rows, and each depends on the one
before. That is exact, and costs time linear in the effects.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.engine import Field, FieldPrior, Fitted, field_factor
from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.periods import CALENDARS, find_calendar, other_writing
from jaxcred.formulas.syntax import Call
from jaxcred.tables import limits
from jaxcred.tables.columns import refuse_rows
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tables.notes import Note
from jaxcred.terms.process import Process
from jaxcred.terms.sparse import Sparse
from jaxcred.terms.structured import Basis, Structured
from jaxcred.terms.term import Rows, Table

_DENSE_SERIES = 100_000  # levels × periods²: up to here, dense blocks are as quick


class AR1(Process):
    calls = ("ar1",)
    usage = "ar1(year | g)"
    counts_periods = True

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        call.expect(1, groups=(1,))
        return [cls(text=call.text(g), inputs=call.inputs(), columns=g) for g in call.groups()]

    def notes(self, table: Table) -> Iterable[str]:
        if not self.has_numbers(table.sample):
            return ()
        periods = self.coordinates(table.sample)[:, 0]
        if not (calendar := find_calendar(periods)):
            return uncounted_notes(self.text, np.unique(periods))
        unit, example = CALENDARS[calendar][:2]
        text = (
            f"The periods of {quoted(self.text)} are read as {unit}s written like {example}, so "
            f"rho is for one {unit}. If they are not, number them 1, 2, 3, …"
        )
        return [Note("periods_read", text)]

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> list[Basis]:
        points = self.checked_points(coordinates, 2)
        count = len(points)
        sparse = count > limits.CORRELATED_POINTS or self.size * count**2 > _DENSE_SERIES
        if not sparse:
            self.check_size(count, "round the values")
        basis = Basis("alternating", points, calendar=find_calendar(points[:, 0]), sparse=sparse)
        gaps = np.diff(basis.scaled()[:, 0])
        if (gaps == gaps.round()).all() and np.median(gaps) <= 2 and (gaps % 2).any():
            return [basis]  # only whole gaps allow a negative ρ
        return [basis._replace(correlation="fading", unit=float(np.median(gaps)))]

    def with_bases(self, bases: Sequence[Basis]) -> Structured:
        return self.recast(SparseAR1 if bases[0].sparse else AR1, bases=tuple(bases))

    def check_rows(self, rows: Rows, raw: Any) -> None:
        """A negative ρ has no power between whole numbers."""
        if self.correlation.parameters[0].constrain(np.asarray(raw)[0]) < 0:
            gaps = self.basis.scaled(self.coordinates(rows))[:, 0] - self.basis.scaled()[0, 0]
            problem = (
                f"{quoted(self.text)} has a negative rho, but the period lies between whole ones"
            )
            refuse_rows(abs(gaps - gaps.round()) > 1e-9, rows.frame.index, problem, "round it")


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseAR1(Sparse, AR1):
    def every_cell(self) -> tuple[np.ndarray, Field]:
        points = self.basis.points
        if self.size * len(points) > limits.LISTED_EFFECTS:
            raise JaxcredError(
                f"{quoted(self.name)} has {self.size:,} levels and {len(points):,} periods, "
                f"over the limit of {limits.LISTED_EFFECTS:,} effects in one table: use premiums "
                "or predict."
            )
        level, point = np.divmod(np.arange(self.size * len(points)), len(points))
        codes, field = self.nodes.extended(level, points[point])
        return codes.reshape(self.size, -1), field

    def covariance_table(self, cov: np.ndarray, raw: np.ndarray | None) -> pd.DataFrame:
        points = self.basis.points
        if len(points) > limits.CORRELATED_POINTS:
            return super().covariance_table(cov, raw)
        values = cov.item() * np.asarray(self.between(raw, points, points))
        return pd.DataFrame(values, self.effects, self.effects)

    def credibility(self, fitted: Fitted, k: int, weight: np.ndarray) -> np.ndarray:
        """z = 1 − a′(Q + σ²D)⁻¹a / a′Q⁻¹a, where a and D hold a level's nodes' information."""
        level, size = self.nodes.level, self.size
        prior = FieldPrior(self.nodes.field, self.correlation, fitted.at.shapes[k])
        summed = np.bincount(fitted.problem.groupings[k].group, weight, len(level))
        before, after = (
            np.bincount(level, summed * solved[:, 0], size)[:size]
            for variance in (0, fitted.at.roots[k].item() ** 2)
            for solved in field_factor(prior, variance * summed).solve([summed[:, None]])
        )
        return np.clip(1 - np.divide(after, before, np.ones(size), where=before > 0), 0, 1)


def uncounted_notes(name: str, distinct: np.ndarray) -> Iterator[str]:
    """For periods that are written in a way which no calendar here counts."""
    if writing := other_writing(distinct):
        yield Note(
            "periods_as_numbers",
            f"{quoted(name)} seems to have {writing}, but they are taken as plain numbers, which "
            "jump at each year's end: count the periods in a new column.",
        )
