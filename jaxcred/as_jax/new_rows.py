"""`model.encode(table)` and `new=`: other rows than the fitted ones, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcred.as_jax.arrays import has_lone_levels, with_columns
from jaxcred.as_jax.columns import Columns, find_columns
from jaxcred.as_jax.parameter_names import STATIC
from jaxcred.as_jax.source import Source, as_array
from jaxcred.engine import (
    Fitted,
    Fixed,
    Grouping,
    Modes,
    NewRows,
    Posterior,
    Targets,
    TracedFit,
    for_tracing,
    scaled,
    shifted,
    sides,
    spread,
    unit_means,
    with_levels_seen,
)
from jaxcred.fitted.problem import planned
from jaxcred.model_frame.model_data import Sample
from jaxcred.solvers.drivers import Array
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import choose, quoted
from jaxcred.terms.term import designs_of, parts_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Room:
    """What the fitted rows need, beside new rows that may add levels, pairs of levels or nodes."""

    levels: tuple[int, ...] = field(metadata=STATIC)
    groupings: tuple[Grouping, ...]  # with `group`, `pairs` and `field`, for the table's rows
    plan: Any

    def around(self, fit: TracedFit, pooled: Array) -> TracedFit:
        terms, groupings, effects = [], [], []
        for k, (levels, u) in enumerate(zip(self.levels, fit.effects, strict=True)):
            roomy = self.groupings[k].part(pooled)
            changed = {"group": roomy.group, "pairs": roomy.pairs, "field": roomy.field}
            terms.append(fit.model.terms[k]._replace(levels=levels))
            groupings.append(fit.problem.groupings[k]._replace(**changed))
            effects.append(jnp.pad(u[:levels], [(0, max(levels - len(u), 0)), (0, 0)]))  # a start
        return replace(
            fit,
            model=fit.model._replace(terms=tuple(terms)),
            problem=fit.problem._replace(groupings=tuple(groupings), plan=self.plan),
            effects=tuple(effects),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class EncodedTable:
    """Rows for `JaxModel.predict(params, new=...)`, as `JaxModel.encode` makes them. A pytree.

    Examples
    --------
    >>> import jax
    >>> import jaxcred as jc
    >>> book = jc.datasets.motor(500, 10)
    >>> fit = jc.glm("claims ~ age + usage", book, "poisson", exposure="exposure")
    >>> with jax.enable_x64(True):
    ...     new = fit.as_jax().encode(book[:3])
    ...     older = new.with_columns({"age": new.columns["age"] + 1})
    >>> older
    <EncodedTable: 3 rows>
    """

    _parts: tuple[tuple[int, ...], ...] = field(metadata=STATIC)  # of each term's whole
    _new_nodes: str = field(metadata=STATIC)  # a sparse term that the rows add nodes to
    _targets: Targets  # with each term's `groupings`, where a new level follows the fitted ones
    _exposure: Array
    _columns: Columns
    _points: tuple[Any, ...]  # each term's `NewPoints`
    _room: _Room | None
    _fit_number: Array

    @property
    def columns(self) -> dict[str, Array]:
        """The numeric columns that `with_columns` can replace, by name."""
        return jax.tree.map(jnp.asarray, self._columns.values)

    def with_columns(self, columns: Mapping[str, Any]) -> Self:
        """A copy of the table with other values in some columns, such as a network's score.

        Parameters
        ----------
        columns : dict
            For any of the names in `columns`, a number or an array with an entry for each row.
            The values may be traced.

        Returns
        -------
        EncodedTable
        """
        given, targets, old = {}, self._targets, self._columns
        for name, values in columns.items():
            choose("replaceable column", name, old.values)
            values = as_array(f"The column {quoted(name)}", values, len(self._exposure), "new rows")
            given[name] = jnp.broadcast_to(values, self._exposure.shape)
        fixed, groupings = old.replaced(given, targets.fixed, targets.new_rows.groupings)
        targets = targets._replace(
            fixed=fixed, columns=with_columns(targets.columns, given), new_rows=NewRows(groupings)
        )
        return replace(self, _targets=targets, _columns=replace(old, values=old.values | given))

    def __repr__(self) -> str:
        return f"<EncodedTable: {np.shape(self._exposure)[-1]:,} rows>"


def encode(source: Source, table: Any, **roles: Any) -> EncodedTable:
    """In float64 and NumPy, with the checks and warnings of a table's prediction."""
    fit, coefficients = source.fit, source.coefficients
    sample = fit.data.new_sample(table, **roles)
    targets, factors, shapes = fit.targets(sample), fit.factors, fit.fitted.at.shapes
    offset = targets.fixed[0].offset - fit.coefficients.offset(sample.fixed)
    mean = Fixed(coefficients.design(sample.fixed), offset + coefficients.offset(sample.fixed))
    points = []
    for factor, raw in zip(factors, shapes, strict=True):
        factor.check_rows(sample, raw)
        points.append(factor.new_points(sample, fit.data.sample, raw))
    groupings, room, new_nodes = _located(source, sample)
    designs = zip(groupings, designs_of(factors, sample, shapes), strict=True)
    new_rows = NewRows(tuple(grouping._replace(Z=Z) for grouping, (Z, _) in designs))
    return EncodedTable(
        tuple(tuple(parts_of(factors, k)) for k in range(len(factors))),
        new_nodes,
        targets._replace(fixed=(mean, *targets.fixed[1:]), new_rows=new_rows),
        np.array(sample.measures.exposure, float),
        find_columns(fit, coefficients, sample),
        tuple(points),
        room,
        source.numbers[0],
    )


def _located(source: Source, sample: Sample) -> tuple[list[Grouping], _Room | None, str]:
    """The new rows' levels, room for them, and the name of a term that gets new nodes."""
    traced, factors, data = source.traced, source.fit.factors, source.fit.data
    codes = [factor.locate(sample.frame)[0].astype(np.intp) for factor in factors]
    pairs = list(zip(traced.model.terms, codes, strict=True))
    is_single = [term.levels == 1 and not level.any() for term, level in pairs]
    if all(is_single[has_lone_levels(traced) :]):
        groups = (None if one else level for one, level in zip(is_single, codes, strict=True))
        return [Grouping(group, None) for group in groups], None, ""

    fitted_rows, known = data.predictable_sample()
    count, new_nodes, terms, groupings = len(fitted_rows.frame), "", [], []
    for factor, (term, level) in zip(factors, pairs, strict=True):
        level, nodes = np.concatenate([factor.levels.codes[known], level]), None
        if factor.is_sparse:  # a fitted row without weight may have added a node too
            frame = pd.concat([fitted_rows.frame, sample.frame], ignore_index=True)
            inputs = [each.apply(each.evaluate(frame), frame.index) for each in data.effects]
            level, nodes = factor.engine_levels(level, sample._replace(frame=frame, effects=inputs))
            new_nodes = factor.name if level.max() >= term.levels else new_nodes
        terms.append(term._replace(levels=max(term.levels, int(level.max()) + 1)))
        group = level.astype(np.intp) if terms[-1].levels > 1 else None
        groupings.append(Grouping(group, None, field=nodes))
    both = planned(traced.problem._replace(groupings=tuple(groupings)), factors, terms)
    old = tuple(grouping.part(slice(count)) for grouping in both.groupings)
    new = [g.part(slice(count, None))._replace(field=None) for g in both.groupings]
    return new, _Room(tuple(term.levels for term in terms), old, for_tracing(both.plan)), new_nodes


def with_room(fit: TracedFit, new: EncodedTable, pooled: Array) -> TracedFit:
    """The fit, before `with_data`, with the levels and the plan that the new rows need."""
    return fit if new._room is None else new._room.around(fit, pooled)


def posterior_means(fit: TracedFit, vector: Array, new: EncodedTable, of_level: Array) -> Array:
    """Each new row's, for its exposure. `of_level` gives the slots of the first term's levels."""
    model, at, groupings = fit.marginal, fit.unpack(vector), list(new._targets.new_rows.groupings)
    cases = new._targets.cases(at)
    if not model.terms:
        return _exposed(unit_means(model, cases), new)
    if new._room is None and (level := groupings[0].group) is not None:
        slots = jnp.append(of_level, model.terms[0].levels - 1)  # the last slot is always empty
        groupings[0] = groupings[0]._replace(group=slots[jnp.minimum(level, len(of_level))])
    problem, modes = with_levels_seen(model, fit.problem)[0], Modes(at.beta, fit.effects)
    posterior, unexplained = Posterior(model, at, modes, problem), {}
    for k, points in enumerate(new._points):

        def cov(parts: tuple[int, ...] = new._parts[k]) -> Array:
            blocks = posterior.covariances(NewRows(()))
            grid = [
                [blocks[a, b][0] if a <= b else blocks[b, a][0].T for b in parts] for a in parts
            ]
            return jnp.block(grid)

        if points is not None:
            Z, unexplained[k] = points.at(Fitted(model, at, modes, problem), k, groupings[k].Z, cov)
            groupings[k] = groupings[k]._replace(Z=Z)
    seen = [spread(a.present, b.group) for a, b in zip(problem.groupings, groupings, strict=True)]
    rows = NewRows(tuple(groupings), seen=seen, unexplained=unexplained)
    means = posterior.means(cases, rows)
    return _exposed(jnp.where(jnp.isnan(means), posterior.at_modes(cases, rows), means), new)


def means_given(
    fit: TracedFit, vector: Array, new: EncodedTable, effects: tuple[Array, ...]
) -> Array:
    """Each new row's mean, for its exposure, given the effects. A new level's are 0."""
    if new._new_nodes:
        raise refusal("as_jax", "effects_at_new_nodes", term=quoted(new._new_nodes))
    model, at, groupings = fit.marginal, fit.unpack(vector), list(new._targets.new_rows.groupings)
    fitted, standard = Fitted(model, at, Modes(at.beta, effects), fit.problem), []
    for k, (u, points) in enumerate(zip(fit.centred(effects)[0], new._points, strict=True)):
        level, Z, *_ = groupings[k]
        if points is not None:  # the variance is not wanted, so any covariance will do
            width = sum(model.terms[part].width for part in new._parts[k])
            Z = points.at(fitted, k, Z, lambda width=width: jnp.zeros((width, width)))[0]
        standard.append(u if level is None else jnp.pad(u, [(0, 1), (0, 0)]))
        groupings[k] = Grouping(None if level is None else jnp.minimum(level, len(u)), Z)
    cases = new._targets.cases(at)
    etas = shifted(cases.etas, sides(model, groupings), scaled(at, standard))
    return _exposed(unit_means(model, cases._replace(etas=etas)), new)


def _exposed(rates: Array, new: EncodedTable) -> Array:
    return jnp.where(new._exposure == 0, 0, rates * new._exposure)
