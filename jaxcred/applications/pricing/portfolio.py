"""`jaxcred.price`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcred import persistency
from jaxcred.applications.pricing.renewals import PersistencyResult
from jaxcred.persistency.functions import as_persistency
from jaxcred.results.risks import GroupRisks
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.columns import check_once, match, numbers
from jaxcred.tables.errors import JaxcredError, held_warnings, listing, warn


@in_float64
def price(
    fit: Any,
    keep: Any,
    *,
    group: str | None = None,
    size: Any = None,
    market: Any = None,
    severity: Any = 1.0,
    volume_value: float = 0.0,
    min_gain: float | None = None,
    min_business: float | None = None,
) -> pd.DataFrame:
    """The best price for each group of an hglm, glmm or Bühlmann-Straub result.

    Prices are for one unit of weight. The table's `attrs` hold the portfolio's `gain`,
    `business` and `volume_value`.

    Args:
        keep: a persistency function, or the result of `persistency_fit`.
        size: each group's exposure in the coming period; by default its weight so far.
        market: each group's market price, if that is what its customers compare with.
        severity: the cost of one claim, which turns a model of frequencies into money.
        volume_value: what a unit of business kept is worth, beyond its gain.
        min_gain: the least total of the `gain` column.
        min_business: the least mean of the `retention` column, weighted by `size`.

    `size`, `market` and `severity` are each one number, a Series or dict by group, or an array in
    the order of `fit.premiums()`.
    """
    if not hasattr(fit, "risks"):
        raise refusal("price", "other_result", kind=type(fit).__name__)
    risks = fit.risks(group)
    if not fit.converged:
        raise refusal("price", "not_converged")
    table = fit.premiums(group)[["weight", "observed", "premium"]]
    size = table["weight"].to_numpy() if size is None else _by_group(size, "size", table.index)
    severity = _by_group(severity, "severity", table.index)
    targets = {"min_gain": min_gain, "min_business": min_business, "severity": severity}
    with held_warnings() as messages:
        try:
            keep = as_persistency(keep.keep if isinstance(keep, PersistencyResult) else keep)
            if market is not None:
                keep = keep._replace(market=_by_group(market, "market price", table.index))
            if {np.shape(leaf) for leaf in jax.tree.leaves(keep)} - {(), (len(table),)}:
                raise JaxcredError(
                    "Each of the persistency's parameters must be one number, or one for each of "
                    f"the {len(table):,} groups."
                )
            found = persistency.price_book(
                risks.risk, keep, risks.observed, risks.weight, size, volume_value, **targets
            )
        except ValueError as error:
            raise JaxcredError(_naming_group(str(error), risks)) from None
    for message in messages:
        warn(message)

    found = jax.device_get(found)
    table = table.assign(
        cost=severity * table["premium"],
        size=size,
        price=found.price,
        retention=found.retention,
        gain=found.gain,
    )
    if (free := (found.price < 0) & (table["cost"].to_numpy() > 0)).any():
        warn(
            f"The best price is negative for {listing(table.index[free][:5], int(free.sum()))}: "
            "ask for less business, or measure the gap relatively."
        )
    if (wild := found.retention > 10).any():
        names = listing(table.index[wild][:5].tolist(), int(wild.sum()))
        warn(
            f"Business would grow more than tenfold for {names}, which may swamp the totals: "
            "use a logistic persistency, or a lower own_weight."
        )
    table.attrs = {
        "gain": float(found.gain.sum()),
        "business": float(found.business),
        "volume_value": float(found.volume_value),
    }
    return table


def _by_group(given: Any, role: str, index: pd.Index) -> np.ndarray:
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(given)
        check_once(given.index, f"The {role} names the group")
        position = match(given.index, index)
        if (absent := position < 0).any():
            names = listing(index[absent][:5], int(absent.sum()))
            raise JaxcredError(f"The {role} has no value for {names}: give one for each group.")
        given = given.to_numpy()[position]
    if np.shape(given) not in ((), (len(index),)) or isinstance(given, str):
        raise JaxcredError(
            f"The {role} must be one number, a Series by group, or an array with one value for "
            f"each of the {len(index):,} groups."
        )
    return numbers(pd.Series(np.broadcast_to(given, len(index))), role)


def _naming_group(message: str, risks: GroupRisks) -> str:
    """An array function's error, with a group's label in place of its position."""
    text, _, place = message.partition(" (first at index ")
    if not place:
        return message
    return f"{text} (first for group {listing([risks.index[int(place.rstrip(').'))]])})."
