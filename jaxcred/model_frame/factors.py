"""A formula's grouping factors."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcred.engine.design import Design
from jaxcred.engine.fields import Graph
from jaxcred.formulas.syntax import Structure
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.model_frame.parts import places
from jaxcred.tables import limits
from jaxcred.tables.columns import Levels, group_levels, match_groups, refuse_rows
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.borders import Borders
from jaxcred.terms.correlated import Basis, Placed, learn, moved
from jaxcred.terms.nodes import Nodes


class Factor(NamedTuple):
    name: str
    columns: tuple[str, ...]
    terms: list[int]  # the formula's random terms that group by it
    effects: list[str]
    blocks: tuple[int, ...]
    levels: Levels  # over every row of the table, also those that count for nothing
    predictor: int = 0
    placed: Placed | None = None  # where its effects lie, if they are correlated or a smooth
    nodes: Nodes | None = None  # the engine's levels, if the term is sparse

    @property
    def size(self) -> int:
        return len(self.levels.labels)

    @property
    def shape(self) -> tuple[int, int]:
        """Of its effects in the engine."""
        return (self.size, len(self.effects)) if self.nodes is None else (len(self.nodes), 1)

    @property
    def extent(self) -> str:
        """For a summary: its levels, or what its graph is made of. A smooth or a map has none."""
        if not (self.nodes and isinstance(graph := self.nodes.field, Graph)):
            return f"{self.size:,}" * bool(self.columns)
        counts = {
            "areas": len(self.nodes),
            "without rows": len(self.nodes) - len(np.unique(self.nodes.codes)),
            "connected parts": len(graph.pins),
            "islands": np.count_nonzero(graph.component < 0),
        }
        return ", ".join(f"{name}: {count:,}" for name, count in counts.items())

    @property
    def is_intercept(self) -> bool:
        return self.effects == ["Intercept"]

    @property
    def is_smooth(self) -> bool:
        return self.placed is not None and self.placed.structure.kind == "s"

    @property
    def is_reduced_map(self) -> bool:
        return bool(self.placed and not self.is_smooth and self.placed.basis.mixing is not None)

    @property
    def is_shared(self) -> bool:
        """Whether it is part of every risk's collective premium, as a smooth or a map is."""
        return not self.columns and not (self.placed and self.placed.structure.label)

    def design(self, sample: Sample, raw: Any = None) -> tuple[Design | None, np.ndarray | None]:
        """Z, and what `Placed.design` adds."""
        if self.nodes is not None:
            return None, None
        if self.placed is not None:
            return self.placed.design(self.coordinates(sample), raw)
        if self.is_intercept:
            return None, None
        slopes = np.hstack([sample.effects[i].matrix() for i in self.terms])
        return Design(np.asfortranarray(slopes)), None

    def coordinates(self, sample: Sample) -> np.ndarray:
        assert self.placed is not None
        label, own = self.placed.structure.label, self.placed.own
        if label is not None and label not in sample.frame:  # the collective's, at a typical label
            graph: Any = self.nodes and self.nodes.field
            variances = np.diagonal(own) if isinstance(own, pd.DataFrame) else graph.variances
            return np.full((len(sample.frame), 1), np.argsort(variances)[len(variances) // 2])
        return _coordinates(self.placed.structure, self.placed.own, sample, self.terms[0])

    def check_periods(self, sample: Sample, raw: Any) -> None:
        """A negative ρ has no power between whole numbers."""
        placed = self.placed
        if placed and placed.basis.correlation == "alternating" and placed.own is None:
            correlation: Any = placed.correlation
            if correlation.parameters[0].constrain(np.asarray(raw)[0]) < 0:
                periods = placed.basis.scaled(self.coordinates(sample))[:, 0]
                gaps = periods - placed.basis.scaled()[0, 0]
                problem = (
                    f"{quoted(placed.structure.text)} has a negative rho, but the period lies "
                    "between whole ones"
                )
                between = abs(gaps - gaps.round()) > 1e-9
                refuse_rows(between, sample.frame.index, problem, "round it")

    def beyond(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Which rows lie outside a smooth's fitted range, and their values."""
        assert self.placed is not None
        values, knots = sample.effects[self.terms[0]].matrix(), self.placed.basis.points
        rows = np.flatnonzero((values < knots[0]) | (values > knots[-1]))
        return rows, values[rows]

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


def find_factors(data: ModelData) -> list[Factor]:
    """The grouping factors, from most levels to fewest, and smooths last."""
    if not data.formula.random:
        raise JaxcredError("The formula has no random term: add one, as in + (1 | g), or use glm.")
    factors: dict[Any, Factor] = {}
    for i, (term, encoding) in enumerate(zip(data.formula.random, data.effects, strict=True)):
        key, names = (term.predictor, frozenset(term.group)), encoding.names
        if term.structure is not None:
            factors[i] = _structured(data, i)
            continue
        if key not in factors:
            found = group_levels(data.frame, term.group)
            factors[key] = Factor(
                ":".join(term.group), term.group, [], [], (), found, term.predictor
            )
        old = factors[key]
        if any(data.effects[j].names == names for j in old.terms):
            continue  # as in (1 | a/b) + (1 | a/c)
        if twice := [name for name in names if name in old.effects]:
            raise JaxcredError(
                f"{quoted(old.name)} has the random effect {listing(twice)} twice: "
                "write a further slope as (0 + x | g)."
            )
        blocks = (len(names),) if term.correlated else (1,) * len(names)
        factors[key] = old._replace(
            terms=[*old.terms, i], effects=old.effects + names, blocks=old.blocks + blocks
        )
        if len(factors[key].effects) > limits.RANDOM_EFFECTS:
            raise JaxcredError(
                f"{quoted(old.name)} has more effects for each level than the limit of "
                f"{limits.RANDOM_EFFECTS}: for a factor, write (1 | g:factor) instead."
            )
    named = [_named(factor, factors.values(), data) for factor in factors.values()]
    # The engine takes the terms with one level last, and a sparse term has many.
    return sorted(
        named, key=lambda f: (-max(f.size, 2 if f.nodes else 1), f.predictor, f.is_smooth)
    )


def _named(factor: Factor, every: Iterable[Factor], data: ModelData) -> Factor:
    """A structured term goes by its group's name, unless another term has that group too."""
    name, twins = factor.name, [f for f in every if f.predictor == factor.predictor]
    if factor.placed and (not factor.columns or sum(f.name == name for f in twins) > 1):
        name = factor.placed.structure.text
    prefix = f"{list(data.parts)[factor.predictor - 1]}: " if factor.predictor else ""
    return factor._replace(name=prefix + name)


def _coordinates(structure: Structure, own: Any, sample: Sample, i: int) -> np.ndarray:
    if structure.label is None:
        return sample.effects[i].matrix()
    if isinstance(own, Borders):
        return own.places(sample.frame[structure.label], structure.label, structure.using)[:, None]
    return places(own.index, sample.frame[structure.label], structure.label, "the matrix")[:, None]


def _structured(data: ModelData, i: int) -> Factor:
    term, encoding = data.formula.random[i], data.effects[i]
    structure = term.structure
    assert structure is not None
    if encoding.labels or len(encoding.names) != len(term.effects):
        raise JaxcredError(
            f"{quoted(structure.text)} needs numbers, but "
            f"{listing(encoding.labels or encoding.expressions)} is not one column of them: "
            "convert it."
        )
    found = Levels(np.zeros(len(data.frame), np.int32), pd.Index(["all"]))
    found = group_levels(data.frame, term.group) if term.group else found
    own = data.correlations[structure.using] if structure.kind in ("correlated", "mrf") else None
    if structure.kind == "mrf":
        own = Borders.of(own)
        data.bases[i] = Basis(structure.using, np.arange(len(own.areas))[:, None], sparse=True)
    if i not in data.bases:
        coordinates = _coordinates(structure, own, data.sample, i)
        data.bases[i] = learn(structure, coordinates, len(found.labels))
    elif data.is_updated:
        coordinates = _coordinates(structure, own, data.sample, i)
        data.bases[i] = moved(structure, data.bases[i], coordinates, len(found.labels))
    placed = Placed(structure, data.bases[i], own)
    blocks, nodes = (placed.basis.width,), None
    if placed.basis.sparse:
        coordinates = _coordinates(structure, own, data.sample, i)
        blocks, nodes = (1,), Nodes(placed, found.codes[data.live], coordinates)
    return Factor(
        ":".join(term.group),
        term.group,
        [i],
        placed.labels,
        blocks,
        found,
        term.predictor,
        placed,
        nodes,
    )


def place_levels(factor: Factor, data: ModelData, sample: Sample) -> Levels:
    """A term without groups is rated by the values of its columns: a map by its places."""
    assert factor.placed is not None
    label = factor.placed.structure.label
    return group_levels(
        sample.frame, (label,) if label else tuple(data.effects[factor.terms[0]].columns)
    )
