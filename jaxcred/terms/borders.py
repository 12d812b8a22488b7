"""The graph of `mrf(area, using=…)`, from a table of neighbouring labels."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.engine import FieldPrior, Graph, TooDense, distinct_edges, field_factor
from jaxcred.tables import limits
from jaxcred.tables.columns import label_notes, levels, match, refuse_rows
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.notes import Note
from jaxcred.terms.border_layouts import two_columns

_ISLAND = 1e20  # the precision of an area without neighbours


def checked_pairs(name: str, pairs: Any) -> pd.DataFrame:
    """Each pair once, with an island as its own neighbour."""
    table = two_columns(name, pairs)
    sides = [_labels(table.iloc[:, j].dropna()) for j in range(2)]
    codes, labels = levels(pd.concat(sides, ignore_index=True).infer_objects())
    ends = np.full((2, len(table)), -1)
    ends[table.notna().to_numpy().T] = codes
    one, other = np.where(ends < 0, ends[::-1], ends)
    edges = distinct_edges(one, other, len(labels))
    if not edges.size:
        raise JaxcredError(f"correlations[{quoted(name)}] has no pair of different labels.")
    one, other = np.hstack([edges, np.tile(np.setdiff1d(codes, edges), (2, 1))])
    return pd.DataFrame({"first": labels[one], "second": labels[other]})


def graph_notes(name: str, pairs: pd.DataFrame) -> list[str]:
    """A slip in a label makes a new area, and cuts the border that was meant."""
    areas = Borders.of(pairs).areas
    texts = {label for label in areas if isinstance(label, str)}
    known = texts | set(map(str, areas))
    words = ((text, re.split(r"[\s,;|]+", text.strip())) for text in sorted(texts))
    lists = [text for text, parts in words if len(parts) > 1 and known.issuperset(parts)]
    note = Note(
        "listed_neighbours",
        f"The graph {quoted(name)} takes {listing(lists[:5], len(lists))} for one area: if that "
        "is a list of neighbours, give each pair a row of its own.",
    )
    return label_notes(areas, name) + [note] * bool(lists)


def _labels(values: pd.Series) -> pd.Series:
    """An island's empty cell turns a column of whole numbers into floats."""
    if values.dtype.kind == "f" and (values % 1 == 0).all() and (values.abs() < 2**53).all():
        values = values.astype(np.int64)
    return values.astype(object)


class Borders(NamedTuple):
    areas: pd.Index
    edges: np.ndarray  # two rows of places among the areas

    @classmethod
    def of(cls, pairs: pd.DataFrame) -> "Borders":
        codes, areas = levels(pd.concat([pairs["first"], pairs["second"]], ignore_index=True))
        return cls(areas, distinct_edges(codes[: len(pairs)], codes[len(pairs) :], len(areas)))

    def places(self, values: pd.Series, name: str, graph: str) -> np.ndarray:
        codes, labels = levels(values)
        places = match(self.areas, labels)
        if len(lacking := labels[places < 0]):
            raise JaxcredError(
                f"{quoted(name)} has {listing(lacking[:5].tolist(), len(lacking))}, which the "
                f"graph {quoted(graph)} lacks: add its pairs, or pair an island with itself."
            )
        refuse_rows(codes < 0, values.index, f"{quoted(name)} is missing", "give each its area")
        return places[codes]

    def graph(self, term: str) -> Graph:
        from scipy import sparse  # slow to import
        from scipy.sparse.csgraph import connected_components

        size, edges = len(self.areas), self.edges
        degree = np.bincount(edges.ravel(), minlength=size)
        linked = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
        labels = np.where(degree > 0, connected_components(linked, directed=False)[1], -1)
        names, pins = np.unique(labels, return_index=True)
        names, pins = names[names >= 0], pins[names >= 0]
        if len(pins) * size > limits.GRAPH_CELLS:
            raise JaxcredError(
                f"The graph of {quoted(term)} has {size:,} areas in {len(pins):,} separate parts, "
                f"over the limit of {limits.GRAPH_CELLS:,} for their product: join the parts."
            )
        component = np.where(labels < 0, -1, np.searchsorted(names, labels))
        values = np.append(np.where(degree > 0, degree, _ISLAND), -np.ones(edges.shape[1]))
        graph = Graph(edges, values, component, pins, np.zeros(()), None)
        try:
            if _widest_ring(edges, degree) > limits.GRAPH_RING:
                raise TooDense
            factor = field_factor(FieldPrior(graph, None, None), most=limits.FACTOR_NUMBERS)
        except TooDense:
            raise JaxcredError(
                f"The graph of {quoted(term)} links its {size:,} areas too widely: its factor "
                f"would be over the limit of {limits.FACTOR_NUMBERS:,} numbers, or over "
                f"{limits.GRAPH_RING:,} areas lie the same number of borders from one area. Pair "
                "only areas that touch, or merge areas."
            ) from None
        variances = factor.selected_inverse()[0, 0].ravel()
        return graph._replace(log_normaliser=np.asarray(factor.logdet / 2), variances=variances)


def _widest_ring(edges: np.ndarray, degree: np.ndarray) -> int:
    """The most areas that are equally many steps from one. On a map it is about 4√areas.

    It shows at once a graph that would take minutes to order. Hubs and dead ends cost nothing.
    """
    from scipy import sparse  # slow to import
    from scipy.sparse.csgraph import connected_components, dijkstra

    size = len(degree)
    if size <= limits.GRAPH_RING:
        return 0
    edges = edges[:, (degree[edges] <= 4 * np.sqrt(size)).all(axis=0)]
    linked = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
    part = connected_components(linked, directed=False)[1]
    start = np.argmax(part == np.bincount(part).argmax())
    steps = dijkstra(linked, directed=False, indices=start, unweighted=True)
    reached = np.isfinite(steps)
    loops = np.count_nonzero(reached[edges[0]]) - np.count_nonzero(reached) + 1
    return min(int(np.bincount(steps[reached].astype(int)).max()), int(loops))
