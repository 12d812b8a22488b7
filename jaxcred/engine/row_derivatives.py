"""Passes over a problem's rows, in tiles, and the family's derivatives on each row.

A row's log-likelihood is a function of its coordinates: each linear predictor, and then each of the
family's free parameters, unconstrained. The engine sees a family only through derivatives in those.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp

from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.likelihoods.special import Partials, partials
from jaxcred.models.differences import STEP, by_differences, is_long
from jaxcred.models.extras import free_parameters, unpack_extra
from jaxcred.models.specification import Model, Parameters, Problem, raw_own
from jaxcred.solvers.drivers import HOST, Array, on_host, rowwise

TILE = 49_152  # rows: fewer are not worth a thread
Etas = tuple[Array, ...]  # one column for each predictor


def tiles(model: Model, problem: Problem) -> list[Problem]:
    """The problem cut by rows, so that a pass stays in the cache and threads can share it.

    The cut depends on the data alone, and so no sum depends on the number of threads.
    """
    count = len(problem.rows.y)
    if count <= TILE or not on_host(problem.rows.y):
        return [problem]
    # Each tile has sums of its own for every level, link and table: that must stay a small part.
    designs = [fixed.design for fixed in problem.fixed] + [g.Z for g in problem.groupings if g.Z]
    coded = [block for design in designs for block in design.coded if block.codes is not None]
    sums = [term.levels * term.width**2 for term in model.terms]
    sums += [block.table.size * block.table.shape[1] // 100 for block in coded]
    cells = sum(len(block.table) for g in problem.groupings if g.Z for block in g.Z.coded)
    sums += [cells * term.levels for term in model.terms]
    if problem.plan is not None:
        sums += [len(link.first) for link in problem.plan.links.values() if link.first is not None]
    if sum(sums) > count:
        return [problem]
    size = -(-count // (2 * -(-count // max(4 * TILE, 8 * sum(sums)))))
    return [problem.part(slice(start, start + size)) for start in range(0, count, size)]


def each_tile(function: Callable, *parts: Sequence) -> list:
    """`function` of each tile's entry in each of the lists."""
    host = HOST.get()
    if host is None or len(parts[0]) == 1:
        return [function(*own) for own in zip(*parts, strict=True)]
    return host.map(lambda own: function(*own), list(zip(*parts, strict=True)))


def added(parts: Sequence) -> Any:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda first, *others: sum(others, first), *parts)


def total(function: Callable, *parts: Sequence) -> Any:
    return added(each_tile(function, *parts))


def fixed_etas(problem: Problem, beta: Array, linked: Sequence[Array]) -> Etas:
    """Each predictor's offset, plus Xβ where the coefficients are given."""
    parts = zip(problem.fixed, (beta, *linked), strict=True)
    return tuple(
        [offset + design.dot(own) if len(own) else offset for (design, offset), own in parts]
    )


def linked_values(family: Family, names: Sequence[str], etas: Sequence[Array]) -> Extra:
    """The parameters that have a formula, for each row."""
    known = {parameter.name: parameter.linked for parameter in family.parameters}
    return {name: known[name].constrain(eta) for name, eta in zip(names, etas, strict=True)}


def row_extra(model: Model, extra: Extra, etas: Etas) -> Extra:
    return extra | linked_values(model.family, model.linked, etas[1:])


def orders(coordinates: Iterable[int], order: int) -> tuple[tuple[int, ...], ...]:
    """Every derivative of this order."""
    return tuple(combinations_with_replacement(coordinates, order))


def row_partials(
    model: Model, at: Parameters, etas: Etas, tile: Problem, wanted: tuple, part: str = "varying"
) -> Partials:
    """`part` is "varying", "constant", "both", or a linearised method: see `_touching`."""
    point = (*etas, *raw_own(model, at, tile.held))
    rows = tile.rows._replace(offset=None)

    def exact(wanted: tuple, point: Sequence[Array]) -> Partials:
        static: Any = {"linked": model.linked, "wanted": wanted, "part": part}
        return _row_partials(model.family, tuple(point), rows, tile.held, **static)

    if not on_host(rows.y, *point) or part in ("pseudo", "eql"):
        return exact(wanted, point)
    steps = [STEP] * len(point)
    if part == "constant":  # its second derivatives serve only to steer, and for standard errors
        known = orders(range(1, len(point)), 1) if any(wanted) else wanted
    elif is_long(model.family):
        known, steps[0] = (
            orders(model.random, 2),
            STEP if model.is_unitless else STEP * abs(etas[0]).mean(),
        )
    else:
        known = wanted
    return (
        exact(wanted, point)
        if known == wanted
        else by_differences(partial(exact, known), point, steps, wanted)
    )


@rowwise
def _row_partials(
    family: Family,
    point: tuple[Array, ...],
    rows: Rows,
    held: Extra,
    *,
    linked: tuple[str, ...],
    wanted: tuple,
    part: str,
) -> Partials:
    count = 1 + len(linked)

    def own(*point: Array) -> Extra:
        extra = unpack_extra(family, jnp.zeros(0, rows.y.dtype), held, family.extra)
        free = zip(free_parameters(family, [*held, *linked]), point[count:], strict=True)
        extra |= {parameter.name: parameter.constrain(raw) for parameter, raw in free}
        return extra | linked_values(family, linked, point[1:count])

    def log_prob(*point: Array) -> Array:
        extra = own(*point)
        if part == "constant":
            return by_row.constant(family, rows, extra)
        value = by_row.varying(family, point[0], rows, extra)
        return value + by_row.constant(family, rows, extra) if part == "both" else value

    if part in ("pseudo", "eql"):
        return _touching(family, part, point, rows, own, held)
    return partials(log_prob, point, wanted)


def _touching(
    family: Family, method: str, point: tuple, rows: Rows, own: Callable[..., Extra], held: Extra
) -> Partials:
    """The derivatives of the linear model that touches this one, with the expected weights.

    A lone dispersion is matched to Pearson's residuals, or under "eql" to the deviances.
    """
    eta, here, name = point[0], own(*point), family.dispersion or ""
    lone = [p.name for p in free_parameters(family, held)] == [name]

    def value(*point: Array) -> Array:
        extra = own(*point)
        if not lone:
            return by_row.varying(family, eta, rows, extra) + by_row.constant(family, rows, extra)
        squares = by_row.deviances if method == "eql" else by_row.pearson_squares
        ratio = extra[name] / here[name]
        return -(squares(family, eta, rows, here) / ratio + (rows.weight != 0) * jnp.log(ratio)) / 2

    def bend(*point: Array) -> Array:
        return -by_row.fisher_weight(family, eta, rows, own(*point))

    wanted = [(), *((j,) for j in range(1, len(point)))]
    found = partials(value, point, wanted) | {(0,): by_row.score(family, eta, rows, here)}
    return found | {(0, 0, *key): slope for key, slope in partials(bend, point, wanted).items()}
