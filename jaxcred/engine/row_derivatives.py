"""The family's derivatives on each row, by autodiff.

A row's log-likelihood is a function of its coordinates: each linear predictor, and then each of the
family's free parameters, unconstrained. The engine sees a family only through derivatives in those.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcred.engine.differences import STEP, by_differences, is_long
from jaxcred.engine.model import Model, Parameters, Problem, free_parameters, raw_own, unpack_extra
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.layers import without_censoring
from jaxcred.likelihoods.own_code import differentiating
from jaxcred.likelihoods.rows import Rows
from jaxcred.likelihoods.special import Partials, partials
from jaxcred.solvers.drivers import Array, on_host, rowwise

Etas = tuple[Array, ...]  # one column for each predictor


def fixed_etas(problem: Problem, beta: Array, linked: Sequence[Array]) -> Etas:
    """Each predictor's offset, plus Xβ where the coefficients are given."""
    parts = zip(problem.fixed, (beta, *linked), strict=True)
    return tuple(
        [
            offset + design.dot(coefficients) if len(coefficients) else offset
            for (design, offset), coefficients in parts
        ]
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
    """`part` is "varying", "constant", "both", or a linearised method: see `working_model`."""
    layer = model.family.layer
    if layer and layer.is_censored and part in ("varying", "both") and on_host(tile.rows.y, *etas):
        return _censored_apart(model, at, etas, tile, wanted, part)
    return _of_all_rows(model, at, etas, tile, wanted, part)


def _censored_apart(
    model: Model, at: Parameters, etas: Etas, tile: Problem, wanted: tuple, part: str
) -> Partials:
    """A tail costs many times a density, so only the rows at a bound pay for one."""
    family, rows = model.family, tile.rows
    plain = model._replace(family=without_censoring(family))
    columns = {name: (rows.columns or {})[name] for name in plain.family.columns}
    every = tile._replace(rows=rows._replace(columns=columns or None))
    found = _of_all_rows(plain, at, etas, every, wanted, part)
    where = np.flatnonzero(np.logical_or(*family.layer.at_bounds(rows.y, rows.columns)))
    if not len(where):
        return found
    few = tile._replace(rows=rows._replace(offset=rows.y).part(where))
    tails = _of_all_rows(model, at, tuple(eta[where] for eta in etas), few, wanted, part)
    merged: dict = {key: np.array(values) for key, values in found.items() if key in tails}
    for key, values in merged.items():
        values[where] = tails[key]
    return merged


def _of_all_rows(
    model: Model, at: Parameters, etas: Etas, tile: Problem, wanted: tuple, part: str
) -> Partials:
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

    def extra_at(*point: Array) -> Extra:
        extra = unpack_extra(family, jnp.zeros(0, rows.y.dtype), held, family.extra)
        free = zip(free_parameters(family, [*held, *linked]), point[count:], strict=True)
        extra |= {parameter.name: parameter.constrain(raw) for parameter, raw in free}
        return extra | linked_values(family, linked, point[1:count])

    def log_prob(*point: Array) -> Array:
        extra = extra_at(*point)
        if part == "constant":
            return by_row.constant(family, rows, extra)
        value = by_row.varying(family, point[0], rows, extra)
        return value + by_row.constant(family, rows, extra) if part == "both" else value

    if part in ("pseudo", "eql"):
        return working_model(family, part, point, rows, extra_at, held)
    with differentiating(family.name):
        return partials(log_prob, point, wanted)


def working_model(
    family: Family,
    method: str,
    point: tuple,
    rows: Rows,
    extra_at: Callable[..., Extra],
    held: Extra,
) -> Partials:
    """The derivatives of PQL's working model: the score, and Fisher's weights in place of −ℓ″.

    A lone dispersion is matched to Pearson's residuals, or under "eql" to the deviances.
    """
    eta, here, name = point[0], extra_at(*point), family.dispersion or ""
    lone = [p.name for p in free_parameters(family, held)] == [name]

    def value(*point: Array) -> Array:
        extra = extra_at(*point)
        if not lone:
            return by_row.varying(family, eta, rows, extra) + by_row.constant(family, rows, extra)
        squares = by_row.deviances if method == "eql" else by_row.pearson_squares
        ratio = extra[name] / here[name]
        return -(squares(family, eta, rows, here) / ratio + (rows.weight != 0) * jnp.log(ratio)) / 2

    def second(*point: Array) -> Array:
        return -by_row.fisher_weight(family, eta, rows, extra_at(*point))

    wanted = [(), *((j,) for j in range(1, len(point)))]
    found = partials(value, point, wanted) | {(0,): by_row.score(family, eta, rows, here)}
    return found | {(0, 0, *key): slope for key, slope in partials(second, point, wanted).items()}
