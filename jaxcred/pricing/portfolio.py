"""`jaxcred.price`."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcred import persistency
from jaxcred.persistency.functions import MarketRule
from jaxcred.pricing.change_bounds import warn_unless_shares
from jaxcred.pricing.offers import Groups, Renewals
from jaxcred.results.stored import Stored
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import JaxcredError, held_warnings, listing, quoted, warn

Offers = Groups | Renewals


@in_float64
def price(
    fit: Any,
    keep: Any,
    *,
    group: str | None = None,
    cost: Any = None,
    current: Any = None,
    change: Any = None,
    size: Any = None,
    market: Any = None,
    severity: Any = 1.0,
    volume_value: float = 0.0,
    min_gain: float | None = None,
    min_business: float | None = None,
) -> pd.DataFrame:
    """The best price for each group of a fit, or for each row of a table of renewals.

    Prices are for one unit of exposure, however the fit was given it, and never negative. `cost`,
    `current`, each end of `change`, `size`, `market` and `severity` are each one number or an
    array. For a table they may name a column, and for a fit they may be a Series or dict by group.

    Parameters
    ----------
    fit : fit or table
        A result of `hglm`, `glmm` or `buhlmann_straub`, or a table of renewals.
    keep : Persistency or PersistencyResult
        A persistency function, or the result of `persistency_fit`.
    group : str, optional
        The fit's grouping factor, by default the one with most levels.
    cost : optional
        For a table, each row's expected claims.
    current : optional
        Today's price.
    change : (low, high), optional
        The least and the greatest change from `current`, as in (-0.1, 0.15). None is no bound.
    size : optional
        The exposure in the coming period. By default it is a group's so far, or 1 for a row.
    market : optional
        The price that customers compare with. For a table it is by default the column that
        `persistency_fit` had as its anchor.
    severity : default 1
        The cost of one claim, which turns a model of frequencies into money.
    volume_value : float, default 0
        What a unit of business kept is worth, beyond its gain.
    min_gain : float, optional
        The least total of the `gain` column.
    min_business : float, optional
        The least mean of the `retention` column, weighted by `size`.

    Returns
    -------
    DataFrame
        Each group's or row's `cost`, `size`, `price`, `retention` and `gain`. Its `attrs` hold the
        portfolio's `gain`, `business` and `volume_value`.

    Examples
    --------
    >>> import jaxcred as jc
    >>> keep = jc.persistency.Logistic(0.8, 0.01, 0.3)
    >>> offers = jc.price({"cost": [100, 200]}, keep, cost="cost", current=150, change=(0, 0.1))
    >>> offers["price"].round().tolist()
    [165.0, 165.0]
    """
    offers: Offers = (Groups if isinstance(fit, Stored) else Renewals)(fit, group, cost)
    size = offers.size if size is None else offers.values(size, "size")
    severity = offers.values(severity, "severity") / offers.exposure
    current = None if current is None else offers.values(current, "current price")
    least, greatest = _changes(offers, current, change)
    low = 0.0 if least is None else current * np.maximum(1 + least, 0)
    high = None if greatest is None else current * (1 + greatest)
    targets = {"min_gain": min_gain, "min_business": min_business, "severity": severity}
    risk, observed, weight = offers.experience
    with held_warnings() as messages:
        try:
            keep = _anchored(offers, keep, market, severity)
            priced = persistency.price_book(
                risk,
                keep,
                observed,
                weight,
                np.broadcast_to(size, len(offers.table)),
                volume_value,
                bounds=(low, high),
                **targets,
            )
        except ValueError as error:
            raise JaxcredError(_with_label(str(error), offers)) from None
    for message in messages:
        warn(message)

    priced = jax.device_get(priced)
    prices = np.clip(priced.price, low, high)  # the severity's rounding
    columns = {"cost": severity * offers.cost, "size": size, "price": prices}
    columns |= {"retention": priced.retention, "gain": priced.gain}
    if current is not None:
        changes = np.clip(prices / current - 1, -1 if least is None else least, greatest)
        columns |= {"current": current, "change": changes}
    table = offers.table.assign(**columns)
    _check_prices(table, offers, keep, severity)
    table.attrs = {
        "gain": float(priced.gain.sum()),
        "business": float(priced.business),
        "volume_value": float(priced.volume_value),
    }
    return table


def _changes(offers: Offers, current: Any, change: Any) -> tuple[Any, Any]:
    """The least and the greatest change, checked."""
    if current is not None and np.any(bad := ~(np.isfinite(current) & (current > 0))):
        raise JaxcredError(f"The current price is not positive for {_naming(offers, bad)}.")
    if change is None:
        return None, None
    if current is None:
        raise JaxcredError('change is measured from today\'s price: give it with current="...".')
    if not isinstance(change, tuple | list | np.ndarray) or np.isscalar(change) or len(change) != 2:
        raise JaxcredError(
            "change must be the least and the greatest change, as in (-0.1, 0.15), with None "
            "where there is no bound."
        )
    least, greatest = (None if end is None else offers.values(end, "change") for end in change)
    if least is not None and np.any(bad := np.isfinite(least) & (least < -1)):
        raise JaxcredError(
            f"The least change is a fall of over 100% for {_naming(offers, bad)}: give the changes "
            "as shares, as in (-0.1, 0.15), not as percentages."
        )
    ordered = np.maximum(-1 if least is None else least, -1) <= (
        np.finfo(float).max if greatest is None else greatest
    )
    if not np.all(ordered):
        raise JaxcredError(
            f"No price lies within the changes allowed for {_naming(offers, ~ordered)}: give the "
            "least change first, and both as shares, as in (-0.1, 0.15)."
        )
    warn_unless_shares("change allowed", least, greatest)
    return least, greatest


def _anchored(offers: Offers, keep: Any, market: Any, severity: Any) -> persistency.Persistency:
    """The persistency function, with the price that each customer compares with."""
    keep = offers.function(keep)
    if callable(market):
        keep = keep._replace(market=MarketRule(market))
    elif market is not None:
        keep = keep._replace(market=offers.values(market, "market price"))
    elif keep.market is None:
        keep = keep._replace(market=offers.default_market(keep))
    if keep.market is None and keep.relative and isinstance(offers, Renewals):
        if np.any(free := offers.cost == 0):
            raise JaxcredError(
                f"The cost is 0 for {_naming(offers, free)}, so a gap relative to it has no "
                'meaning: give market="...".'
            )
        keep = keep._replace(market=severity * offers.cost)
    if {np.shape(leaf) for leaf in jax.tree.leaves(keep)} - {(), (len(offers.table),)}:
        raise JaxcredError(
            "Each of the persistency's parameters must be one number, or one for each of the "
            f"{len(offers.table):,} {offers.unit}s."
        )
    experience = offers.size if isinstance(offers, Groups) else 0.0
    return keep.quoted(offers.observed / offers.exposure, experience)


def _check_prices(table: pd.DataFrame, offers: Offers, keep: Any, severity: Any) -> None:
    prices, cost, retention = (table[name].to_numpy() for name in ("price", "cost", "retention"))
    if (free := (prices <= 1e-5 * cost) & (cost > 0)).any():
        warn(
            f"The best price would be negative for {_naming(offers, free)}, so it is held at 0: "
            "ask for less business, or bound the change from the current price."
        )
    if (wild := retention > 10).any():
        warn(
            f"Business would grow more than tenfold for {_naming(offers, wild)}, which may swamp "
            "the totals: use a logistic persistency, or a lower own_weight."
        )
    if not hasattr(keep, "records"):
        return
    if (over := (retention > 1) & ~wild).any():
        warn(
            f"The retention is above 1 for {_naming(offers, over)}, which no renewal can be: "
            'estimate the persistency with form="logistic".'
        )
    anchor, least, greatest = keep.records
    gaps = np.asarray(keep.gap(prices, cost, severity * offers.observed))
    slack = 1e-9 * (greatest - least)
    if outside := np.count_nonzero((gaps < least - slack) | (gaps > greatest + slack)):
        warn(
            f"{outside:,} of {len(gaps):,} prices have a gap outside those that the persistency "
            f"was estimated on, which ran from {least:.4g} to {greatest:.4g} against "
            f"{quoted(anchor)}. Their retention is extrapolated: bound the prices with change=."
        )


def _naming(offers: Offers, chosen: Any) -> str:
    labels = offers.table.index[np.broadcast_to(chosen, len(offers.table))]
    return f"{offers.unit}{'s' * (len(labels) > 1)} {listing(labels[:5].tolist(), len(labels))}"


def _with_label(message: str, offers: Offers) -> str:
    """An array function's error, with a label in place of its position."""
    text, _, place = message.partition(" (first at index ")
    if not place:
        return message
    label = offers.table.index[int(place.rstrip(")."))]
    return f"{text} (first for {offers.unit} {listing([label])})."
