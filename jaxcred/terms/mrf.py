"""`mrf(area, using="borders")`: Besag's intrinsic autoregression on a graph of areas.

An area's effect has the mean of its neighbours', and the variance σ² over their number. Every area
of the graph has an effect, with or without rows.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcred.engine import Graph
from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.syntax import Call
from jaxcred.likelihoods.correlations import GIVEN, Correlation
from jaxcred.terms.borders import Borders, checked_pairs, graph_notes
from jaxcred.terms.sparse import Sparse
from jaxcred.terms.structured import Basis
from jaxcred.terms.term import Rows, Table


class Areas:
    """The nodes of a graph. `codes` has each fitted row's area."""

    def __init__(self, borders: Borders, codes: np.ndarray, text: str) -> None:
        self._borders, self.codes, self._text = borders, codes, text

    def __len__(self) -> int:
        return len(self._borders.areas)

    @cached_property
    def field(self) -> Graph:
        return self._borders.graph(self._text)

    def extended(self, level: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, Graph]:
        """Each row's node, and the field, which has every area already."""
        return coordinates[:, 0].astype(np.intp), self.field


@dataclass(frozen=True, eq=False, kw_only=True)
class MRF(Sparse):
    calls = ("mrf",)
    usage = 'mrf(area, using="borders")'
    axis = "areas"
    given_as = "borders"

    borders: Borders = None  # type: ignore[assignment]

    @classmethod
    def parse(cls, call: Call) -> list[Self]:
        call.expect(1, options=("using",))
        return [cls(text=call.text(), inputs=call.inputs(), using=call.word("using"))]

    @property
    def claimed_columns(self) -> list[str]:
        return self.input_names

    def bound(self, correlations: Mapping[str, Any]) -> Self:
        self.look_up(correlations, "pairs")
        return replace(self, inputs=[], label=str(self.inputs[0]))

    def checked(self, given: Any) -> pd.DataFrame:
        return checked_pairs(self.using, given)

    def varies_by_label(self, correlations: Mapping[str, Any]) -> bool:
        return True

    def notes(self, table: Table) -> Iterable[str]:
        return graph_notes(self.using, table.correlations[self.using])

    def with_given(self, correlations: Mapping[str, Any]) -> Self:
        return replace(self, borders=Borders.of(correlations[self.using]))

    def coordinates(self, rows: Rows) -> np.ndarray:
        if self.label not in rows.frame:
            return self.at_typical_label(rows, self.nodes.field.variances)
        return self.borders.places(rows.frame[self.label], str(self.label), self.using)[:, None]

    def learn_bases(self, coordinates: np.ndarray, encoding: Encoding) -> list[Basis]:
        return [Basis(self.using, np.arange(len(self.borders.areas))[:, None], sparse=True)]

    def on_rows(self, table: Table) -> Self:
        codes = self.coordinates(table.sample)[:, 0].astype(np.intp)
        return replace(self, nodes=Areas(self.borders, codes, self.text))

    @property
    def correlation(self) -> Correlation:
        return GIVEN

    def effect_labels(self) -> list:
        return self.borders.areas.tolist()

    @property
    def extent(self) -> str:
        graph, areas = self.nodes.field, len(self.nodes)
        counts = {
            "areas": areas,
            "without rows": areas - len(np.unique(self.nodes.codes)),
            "connected parts": len(graph.pins),
            "islands": np.count_nonzero(graph.component < 0),
        }
        return ", ".join(f"{name}: {count:,}" for name, count in counts.items())
