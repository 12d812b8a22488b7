"""From a table's fit to its `JaxModel`, or to one for each book."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcred.as_jax.arrays import (
    Arrays,
    Slots,
    has_lone_levels,
    padded,
    padded_size,
    with_first_levels,
)
from jaxcred.as_jax.books import find_books, stacked, started
from jaxcred.as_jax.columns import Columns, find_columns
from jaxcred.as_jax.drawing import drawable_outcomes, with_shared_kept
from jaxcred.as_jax.jax_model import JaxModel
from jaxcred.as_jax.parameter_names import ParameterNames, Point
from jaxcred.as_jax.penalties import on_whole_design
from jaxcred.as_jax.source import Source, Static, Structure
from jaxcred.as_jax.traced import held_in_refits, traced_fit
from jaxcred.engine import TracedFit
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.fitted.problem import planned
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.own_code import identities
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.columns import group_levels
from jaxcred.tables.errors import JaxcredError, listing, warn


def as_jax(fit: Description, by: Any = None, refits: bool = True) -> JaxModel:
    """Without `refits`, the model serves only `estimates` and `premiums`, and is made sooner."""
    require(fit, "as_jax")
    model = in_float64(_Builder)(fit, refits).model(by)
    if refits and (held := held_in_refits(fit)):
        warn(f"The fit has reached the limit of {listing(held)}, and a refit holds it there.")
    identities(model._arrays.traced.model)  # JAX forgets the programs of a user's changed code
    model.check_precision()
    return model


def estimates_by_vector(fit: Description) -> tuple[Callable[[Array], Point], np.ndarray]:
    """`estimates` as a function of β and the solver's other parameters, and their fitted values."""
    model = as_jax(fit, refits=False)
    names, traced = model._arrays.names, model._arrays.traced
    return lambda vector: model.estimates(names.params(traced, vector)), traced.vector


class _Builder:
    """What all the books of one fit share. A model without `by` is one book of all the rows."""

    def __init__(self, fit: Description, refits: bool) -> None:
        self.fit, (self.sample, self.known) = fit, fit.data.predictable_sample()
        traced, coefficients = traced_fit(fit, refits), fit.coefficients
        if refits:
            traced, coefficients = on_whole_design(fit, traced)
        complement = 0.0 if self.sample.complement is None else self.sample.complement
        self.known_offset = np.zeros(len(traced.exposure)) + complement
        self.known_offset += coefficients.offset(self.sample.fixed)
        groups, self.lines = self._premium_lines()
        counts = [int(lines.max()) + 1 for lines in self.lines]
        self.source = Source(fit, traced, coefficients, counts)
        drawing, shifts = self._drawing() if refits else (None, ())
        terms = zip(fit.factors, fit.model.terms, traced.model.terms, strict=True)
        self.structure = Structure(
            tuple(groups.items()),
            tuple(fit.selection.penalties if fit.selection else ()),
            tuple(factor.name for factor, asked, used in terms if asked.law != used.law),
            drawing,
        )
        self.arrays = Arrays(
            False,
            _with_spare_levels(fit, traced),
            ParameterNames.of(fit, traced, coefficients),
            find_columns(fit, coefficients, self.sample) if refits else Columns(),
            np.argsort(coefficients.order),
            shifts,
        )

    def _premium_lines(self) -> tuple[dict[str | None, int], list[np.ndarray]]:
        """Each `group` that `premiums` takes with its table's place, and the rows' lines there."""
        fit, frame = self.fit, self.sample.frame
        if fit.factors:
            names = [name for f in fit.factors for name in (f.name, f.whole_name, *f.columns[-1:])]
            groups: dict[str | None, int] = {None: 0}
            for name in names:
                try:
                    groups[name] = fit.position(name)
                except JaxcredError:  # the inner column of several terms
                    continue
            return groups, [
                f.rated_levels(fit.data, self.sample, self.known).codes for f in fit.factors
            ]
        columns = fit.data.rating_columns
        cells = group_levels(frame, tuple(columns)).codes if columns else np.zeros(len(frame), int)
        lines = [cells, *(group_levels(frame, (name,)).codes for name in columns)]
        return {name: place for place, name in enumerate([None, *columns])}, lines

    def _drawing(self) -> tuple[Any, tuple[np.ndarray, ...]]:
        """`Structure.drawing`, and what the terms that stay as fitted add to each predictor."""
        fit, live = self.fit, self.fit.data.live[self.known]
        shifts = np.zeros((len(fit.fitted.problem.fixed), len(live)))
        try:
            outcomes = drawable_outcomes(fit)
        except JaxcredError as error:
            self.source.undrawable = error.with_traceback(None)
            return None, tuple(shifts)
        pairs = zip(with_shared_kept(fit)[1].fixed, fit.fitted.problem.fixed, strict=True)
        shifts[:, live] = [kept.offset - plain.offset for kept, plain in pairs]
        return (outcomes, tuple(k for k, f in enumerate(fit.factors) if f.is_shared)), tuple(shifts)

    @in_float64
    def model(self, by: Any) -> JaxModel:
        static = Static(self.structure, self.source)
        if by is None:
            positions = np.arange(len(self.known))
            return JaxModel(static, *self._book(positions, len(positions)), self.source.numbers)
        self.source.labels, self.source.book_of_row, books = find_books(self.fit.data, by)
        size, levels = max(map(len, books)), 0
        if has_lone_levels(traced := self.arrays.traced):
            codes = np.zeros(len(self.known), int)
            codes[self.known] = traced.problem.groupings[0].group
            levels = padded_size(1 + max(len(np.unique(codes[rows])) for rows in books))
        each = []
        for positions in books:
            arrays, slots = self._book(positions, size, levels)
            arrays = replace(arrays, is_book=True, traced=started(arrays.traced, arrays.name_order))
            each.append((arrays, slots, self.source.numbers))
        return JaxModel(static, *stacked(each))

    def _book(self, positions: np.ndarray, size: int, levels: int = 0) -> tuple[Arrays, Slots]:
        """The rows at these `positions`, shown as `size` rows. `levels` keeps only their own."""
        fit, measures, is_known = self.fit, self.sample.measures, self.known[positions]
        pooled = (np.cumsum(self.known) - 1)[positions[is_known]]
        count, room = len(pooled), padded_size(size)
        # Padding repeats a row, so that its numbers are valid and it adds no level or pair.
        pooled = _filled(pooled, room, pooled[0] if count else 0)
        arrays, is_real = self.arrays.part(pooled), np.arange(room) < count
        traced = arrays.traced
        rows = traced.problem.rows._replace(weight=traced.problem.rows.weight * is_real)
        traced = replace(traced, problem=traced.problem._replace(rows=rows))
        of_level = level = np.zeros(0, np.intp)
        if fit.factors:
            traced, of_level, level = self._on_level_slots(traced, levels)
        unexposed = fit.data.measures.exposure[positions] == 0
        lines = zip(self.lines, self.source.line_counts, strict=True)
        return replace(arrays, traced=traced), Slots(
            of_row=_filled(np.where(is_known, np.cumsum(is_known) - 1, -1), size, -1),
            unpredicted=_filled(np.where(unexposed, 0, np.nan), size, 0),
            position=_filled(positions, size, -1),
            row=_filled(np.flatnonzero(is_known), room, -1),
            pooled=pooled,
            known_offset=self.known_offset[pooled],
            unobserved=np.isnan(measures.y[pooled]),
            unexposed=(measures.exposure[pooled] == 0) & (fit.family.link != LOG),
            of_level=of_level,
            level=level,
            lines=tuple(
                np.where(is_real, codes[pooled], end).astype(np.int32) for codes, end in lines
            ),
            line_counts=np.array(self.source.line_counts),
        )

    def _on_level_slots(self, fit: TracedFit, levels: int) -> tuple[TracedFit, Any, Any]:
        """With only the first term's levels that its rows have, if `levels` gives their room."""
        count, room = self.source.traced.model.terms[0].levels, fit.model.terms[0].levels
        if not levels:
            return fit, np.arange(count), padded(np.arange(count), room)
        used, group = np.unique(fit.problem.groupings[0].group, return_inverse=True)
        of_level = np.full(count, levels - 1)
        of_level[used] = np.arange(len(used))
        effects = padded(fit.effects[0][used], levels), *fit.effects[1:]
        fit = replace(with_first_levels(fit, levels, group), effects=effects)
        return fit, of_level, padded(used, levels)


def _filled(values: np.ndarray, size: int, fill: Any) -> np.ndarray:
    return np.pad(values, (0, size - len(values)), constant_values=fill)


def _with_spare_levels(fit: Description, traced: TracedFit) -> TracedFit:
    """The first term, which has the most levels, gets some empty ones. A sparse factor has none."""
    terms, problem = traced.model.terms, traced.problem
    groupings = tuple(grouping._replace(present=None) for grouping in problem.groupings)
    traced = replace(traced, problem=problem._replace(groupings=groupings))
    if not terms or terms[0].levels == 1 or any(term.sparse for term in terms):
        return traced
    levels = padded_size(terms[0].levels + 1)
    traced = with_first_levels(traced, levels, groupings[0].group)
    return replace(
        traced,
        problem=planned(traced.problem, fit.factors, traced.model.terms),
        effects=(padded(np.asarray(traced.effects[0]), levels), *traced.effects[1:]),
    )
