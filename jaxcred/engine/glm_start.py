"""A GLM's start values, which every fit begins from."""

import numpy as np
from jaxtyping import ArrayLike

from jaxcred.engine.design import Design
from jaxcred.engine.group_sums import across
from jaxcred.engine.model import (
    Model,
    Problem,
    free_parameters,
)
from jaxcred.engine.objectives.glm import pearson_scale
from jaxcred.engine.tiles import tiles, total
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, stop_gradient


def start_beta(
    family: Family, design: Design, rows: Rows, shift: ArrayLike = 0, axis_name: str | None = None
) -> tuple[Array, Array]:
    """Coefficients near the overall mean plus `shift` in η, and X′X over the rows that count."""
    xp = namespace(rows.y, rows.weight, rows.offset, design.dense)
    design, rows = stop_gradient((design, rows))
    live = (rows.weight != 0).astype(rows.y.dtype)
    size = xp.exp(rows.offset) if family.link == LOG else 1
    size = size if rows.exposure is None else size * rows.exposure
    local = (rows.weight @ rows.y, xp.sum(rows.weight * size), live @ (rows.y <= 0))
    claims, volume, zeros = across(local, axis_name)
    means = xp.stack([claims / volume, xp.full_like(claims, 0.5)])
    levels = xp.log(means) if family.link == LOG else by_row.linked(family, means)
    level = xp.where(xp.isfinite(levels[0]), *levels)
    if family.link != LOG:
        target = level - rows.offset
    elif xp is np and zeros:
        target = level
    else:  # amounts can span many orders of magnitude, so their own logs are the better guide
        target = xp.where((zeros == 0) & (live > 0), xp.log(rows.y) - rows.offset, level)
    return least_squares(family, design, rows._replace(y=live * (target + shift)), live, axis_name)


def least_squares(
    family: Family, design: Design, rows: Rows, live: Array, axis_name: str | None
) -> tuple[Array, Array]:
    def of_tile(tile: Problem) -> tuple[Array, Array]:
        return tile.design.gram(tile.rows.weight), tile.design.transposed_dot(tile.rows.y)

    parts = tiles(Model(family), Problem(design, rows._replace(weight=live)))
    gram, moments = across(total(of_tile, parts), axis_name)
    return linalg.damped_solve(gram, moments), gram


def start_extra(
    family: Family, eta: Array, rows: Rows, held: Extra, axis_name: str | None = None
) -> Extra:
    """The own parameters' start values, with a free dispersion in the data's units."""
    xp = namespace(eta)
    extra = {name: xp.asarray(value, eta.dtype) for name, value in family.extra.items()} | held
    if family.dispersion not in [p.name for p in free_parameters(family, held)]:
        return extra
    assert family.dispersion is not None
    scale = pearson_scale(family, eta, rows, extra, 0, axis_name)
    return extra | {family.dispersion: xp.where(scale > 0, scale, 1)}
