"""Passes over a problem's rows in tiles, which stay in the cache and which threads can share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxcred.engine.model import Model, Problem
from jaxcred.solvers.drivers import HOST, on_host

TILE = 49_152  # rows: fewer are not worth a thread


def tiles(model: Model, problem: Problem) -> list[Problem]:
    """The cut depends on the data alone, and so no sum depends on the number of threads."""
    count = len(problem.rows.y)
    if count <= TILE or not on_host(problem.rows.y):
        return [problem]
    # Each tile has sums of its own for every level, pair and table: that must stay a small part.
    designs = [fixed.design for fixed in problem.fixed] + [g.Z for g in problem.groupings if g.Z]
    coded = [block for design in designs for block in design.coded if block.codes is not None]
    sums = [term.levels * term.width**2 for term in model.terms]
    sums += [block.table.size * block.table.shape[1] // 100 for block in coded]
    cells = sum(len(block.table) for g in problem.groupings if g.Z for block in g.Z.coded)
    sums += [cells * term.levels for term in model.terms]
    if problem.plan is not None:
        sums += [len(first) for first, _ in problem.plan.level_pairs.values() if first is not None]
    if sum(sums) > count:
        return [problem]
    size = -(-count // (2 * -(-count // max(4 * TILE, 8 * sum(sums)))))
    return [problem.part(slice(start, start + size)) for start in range(0, count, size)]


def each_tile(function: Callable, *parts: Sequence) -> list:
    """`function` of each tile's entry in each of the lists."""
    host = HOST.get()
    if host is None or len(parts[0]) == 1:
        return [function(*entries) for entries in zip(*parts, strict=True)]
    return host.map(lambda entries: function(*entries), list(zip(*parts, strict=True)))


def added(parts: Sequence) -> Any:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda first, *others: sum(others, first), *parts)


def total(function: Callable, *parts: Sequence) -> Any:
    return added(each_tile(function, *parts))
