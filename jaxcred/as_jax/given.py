"""What a user passes to a model's functions, checked and put in the model's padded slots."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcred.as_jax.arrays import Arrays, Given, Slots
from jaxcred.as_jax.columns import other_uses
from jaxcred.as_jax.parameter_names import Params
from jaxcred.as_jax.programs import Effects
from jaxcred.as_jax.source import as_array
from jaxcred.fitted.description import Description
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted


def checked_data(data: Mapping[str, Any], arrays: Arrays, slots: Slots, fit: Description) -> Given:
    """`y`, `weights`, `offset` and `columns`, by slot. The `fit` serves only to word an error."""
    rows, count, given = arrays.traced.problem.rows, len(slots.of_row), dict[str, Any]()
    kept = "rows of the largest book" if arrays.is_book else "rows that the fit kept"
    for name in data:
        choose("array of the data", name, ("y", "weights", "offset", "columns"))
    if data.get("y") is not None:
        given["y"] = slots.by_slot(as_array("y", data["y"], count, kept), rows.y)
    if data.get("offset") is not None:
        offset = as_array("offset", data["offset"], count, kept)
        given["offset"] = slots.by_slot(offset, 0.0) + slots.known_offset
        given["offset"] = jnp.where(slots.row < 0, rows.offset, given["offset"])
    if data.get("weights") is not None:
        weights = slots.by_slot(as_array("weights", data["weights"], count, kept), 0.0)
        void = slots.unexposed if "y" in given else slots.unexposed | slots.unobserved
        given["weights"] = jnp.where(void, 0, weights)
    columns, fitted = data.get("columns"), arrays.columns.values
    if not isinstance(columns, Mapping | pd.DataFrame | None):
        raise JaxcredError('columns must be a dict by name, such as {"score": values}.')
    for name, values in () if columns is None else columns.items():
        if name not in fitted:
            raise _irreplaceable(name, list(fitted), fit)
        rows_for = f"{kept} (a new table's go in its with_columns)"
        values = as_array(f"The column {quoted(name)}", values, count, rows_for)
        given.setdefault("columns", {})[name] = slots.by_slot(values, jnp.nan)
    return given


def _irreplaceable(name: str, replaceable: list[str], fit: Description) -> JaxcredError:
    if use := other_uses(fit).get(name):
        return refusal("as_jax", "column_beyond_slopes", column=quoted(name), use=use)
    if name in fit.data.term_columns:
        return JaxcredError(
            f"The fit dropped {quoted(name)} as constant or aliased, so it has no coefficient: fit "
            "the table with values that vary, and then replace them."
        )
    choices = f"choose from {listing(replaceable)}" if replaceable else "it has none"
    return JaxcredError(f"The model has no replaceable column {quoted(name)}: {choices}.")


def checked_params(params: Params, arrays: Arrays) -> Params:
    fit, names = arrays.traced, arrays.names
    numbers = jax.tree.map(lambda x: np.broadcast_to(0.0, x.shape), (names, fit.vector))
    like = numbers[0].params(fit, numbers[1])
    if isinstance(params, Mapping) and isinstance(params.get("held"), Mapping):
        terms = zip(names.factors, fit.model.terms, fit.problem.groupings, strict=True)
        like["held"] = {n: g.basis for n, term, g in terms if term.held and n in params["held"]}
    _check_like("params", params, jax.tree.map(np.shape, like))
    return params


def checked_effects(effects: Any, arrays: Arrays, slots: Slots) -> Effects:
    names, shapes = arrays.names.factors, [u.shape for u in arrays.traced.effects]
    shapes[:1] = [(len(slots.of_level), width) for _, width in shapes[:1]]
    _check_like("effects", effects, dict(zip(names, shapes, strict=True)))
    return Effects(tuple(jnp.asarray(effects[name], float) for name in names), slots.level)


def _check_like(name: str, given: Any, shapes: Any) -> None:
    if jax.tree.map(jnp.shape, given) != shapes:
        raise JaxcredError(
            f"{name} must be a pytree like model.{name}, with the shapes {shapes}: for many at "
            "once, use jax.vmap."
        )
