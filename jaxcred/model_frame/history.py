"""Which of a model's rows came with which update, and which period each belongs to."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcred.tables.notes import code_of
from jaxcred.tables.stacking import column_or_gaps, has_column, stack_column, updated_note


class Batch(NamedTuple):
    """The table of one call, for the columns that the model does not use."""

    table: pd.DataFrame
    kept: np.ndarray | None  # the positions of the rows that were not dropped, if any was

    @property
    def size(self) -> int:
        return len(self.table if self.kept is None else self.kept)

    def column(self, name: str) -> pd.Series:
        values = column_or_gaps(self.table, name)
        return values if self.kept is None else values.iloc[self.kept]


class History(NamedTuple):
    """The first batch gave the estimates. A file keeps only the column of the `period`."""

    sources: tuple[Batch, ...]
    period: str | None

    @property
    def is_updated(self) -> bool:
        return len(self.sources) > 1

    @property
    def sizes(self) -> list[int]:
        return [batch.size for batch in self.sources]

    @property
    def batches(self) -> np.ndarray:
        """For each row: 0 if it was fitted, 1 if it came with the first update, and so on."""
        return np.repeat(np.arange(len(self.sources)), self.sizes)

    def periods(self, name: str, frame: pd.DataFrame) -> pd.Series:
        """The column for each row of the model's `frame`, with gaps where it is not known."""
        if has_column(frame, name):
            return column_or_gaps(frame, name).rename(name)
        return reduce(stack_column, (batch.column(name) for batch in self.sources)).rename(name)

    def notes(self, earlier: Iterable[str], later: Iterable[str]) -> list[str]:
        """An updated fit's."""
        kept = [note for note in earlier if code_of(note) != "updated"]
        return [*kept, *later, updated_note(self.sizes[0], sum(self.sizes))]

    def state(self, frame: pd.DataFrame) -> dict[str, Any]:
        state: dict[str, Any] = {"batches": self.sizes} if self.is_updated else {}
        if self.period is not None:
            state["periods"] = self.periods(self.period, frame).reset_index(drop=True)
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        count, periods = len(state["frame"]), state.get("periods")
        table = pd.DataFrame(index=range(count)) if periods is None else periods.to_frame()
        ends = np.cumsum(state.get("batches", [count]))
        sources = (Batch(table.iloc[a:b], None) for a, b in zip([0, *ends], ends, strict=False))
        return cls(tuple(sources), None if periods is None else periods.name)
