"""One group's premium, period by period, in words and as a table."""

import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.results.summary import Summary, format_table
from jaxcred.tables.codes import Levels
from jaxcred.tables.columns import levels, match
from jaxcred.tables.errors import JaxcredError, listing, plain, quoted, warn
from jaxcred.tables.time_order import calendar_orders

_MOST_LINES = 20


class Explanation(pd.DataFrame):
    """One group's account: a table with a row for each period, which prints with a few sentences.

    `exposure` and `claims` are the period's own. The other columns are those of `premiums()` as
    they stood after it. `modifier` is the experience modification, `premium / prior`.

    Examples
    --------
    >>> rows = {"fleet": [*"aabbcc"], "loss": [9, 11, 19, 21, 29, 31]}
    >>> fit = jc.buhlmann_straub(rows, ratio="loss", group="fleet")
    >>> fit.explain("a")["premium"].round(2).tolist()
    [9.22, 10.1]
    """

    _metadata = ["_heading"]  # noqa: RUF012
    _heading: str

    def __repr__(self) -> str:
        shown = self.map(lambda x: f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.4g}")
        return str(Summary(f"{self._heading}\n\n{format_table(shown)}"))

    def _repr_html_(self) -> None:
        """A notebook shows the text."""


def level_position(labels: pd.Index, level: Any) -> int:
    """A nested level is a tuple, or its innermost label where that is enough."""
    if not pd.api.types.is_hashable(level):
        raise JaxcredError("explain takes one level: call it for each.")
    if isinstance(level, tuple) and len(level) == labels.nlevels > 1:
        places = match(labels, pd.MultiIndex.from_tuples([level]))
    elif labels.nlevels > 1:
        inner = match(labels.levels[-1], pd.Index([level], tupleize_cols=False))[0]
        places = np.flatnonzero(labels.codes[-1] == inner)
    else:
        places = match(labels, pd.Index([level], tupleize_cols=False))
    if len(places) != 1 or places[0] < 0:
        raise JaxcredError(
            f"The fit has no single level {quoted(level)}: choose from "
            f"{listing(labels[:5].tolist(), len(labels))}."
        )
    return int(places[0])


def steps(periods: pd.Series | None, batches: np.ndarray) -> Levels:
    """Each of a group's rows' line in the table, in the order of time.

    Without `periods`, each of a few rows is a period. Many go by their `batches`: 0 for the fit's
    own rows, 1 for those of its first update, and so on.
    """
    if periods is None and len(batches) <= _MOST_LINES:
        return Levels(np.arange(len(batches)), pd.RangeIndex(1, len(batches) + 1, name="period"))
    labels: list
    if periods is None:
        numbers, codes = np.unique(batches, return_inverse=True)
        labels, name = [f"update {number}" if number else "fitted" for number in numbers], "rows"
    else:
        (codes, known), name = levels(periods), periods.name
        labels = known.tolist()
        if known.inferred_type == "string" and not getattr(periods.dtype, "ordered", False):
            order = _in_time(known, name)
            codes, labels = np.append(np.argsort(order), -1)[codes], [labels[i] for i in order]
        if known.dtype.kind == "f" and (known == known.round()).all():
            labels = list(map(int, labels))
        if codes.min() < 0:
            codes, labels = codes + 1, ["earlier", *labels]
    if (folded := len(labels) - _MOST_LINES) > 0:
        codes, labels = (
            np.maximum(codes - folded, 0),
            [f"to {labels[folded]}", *labels[folded + 1 :]],
        )
    return Levels(codes, pd.Index(labels, name=name))


def _in_time(labels: pd.Index, name: Any) -> Any:
    """The positions of periods that are written as text, from the earliest to the latest."""
    orders = calendar_orders(labels)
    if len(orders) > 1:
        warn(
            f"The order in time of {quoted(name)} is not clear, so the account takes it as "
            f"{listing(labels[orders[0]][:5].tolist(), len(labels))}: if that is wrong, give "
            "dates such as 2024-03-31, or an ordered category."
        )
    return orders[0] if orders else sorted(range(len(labels)), key=lambda i: _by_numbers(labels[i]))


def _by_numbers(label: str) -> list:
    """So that "Q2" comes before "Q10"."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)]


def explanation(name: str, level: Any, table: pd.DataFrame) -> Explanation:
    """`table` has the columns of `premiums()` after each period."""
    total = (table["weight"] * table["observed"]).fillna(0)
    columns = {"exposure": np.diff(table["weight"], prepend=0), "claims": np.diff(total, prepend=0)}
    columns["claims"][np.abs(columns["claims"]) < 1e-12 * np.abs(total)] = 0
    columns |= {key: table[key] for key in ("weight", "observed", "prior", "z")}
    columns |= {"modifier": table["premium"] / table["prior"], "premium": table["premium"]}
    made = Explanation(columns, table.index)
    last = made.iloc[-1]
    weight, seen, claims, prior, expected, premium = (
        f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.4g}"
        for x in (
            *last[["weight", "observed"]],
            total.iloc[-1],
            last["prior"],
            last["prior"] * last["weight"],
            last["premium"],
        )
    )
    change = last["modifier"] - 1
    move = f", {abs(change):.1%} {'below' if change < 0 else 'above'} the prior"
    move = f", {last['modifier']:.3g} times the prior" if change >= 1 else move
    move = ", the same as the prior" if abs(change) < 0.0005 else move
    sentences = [
        f"{plain(name)} {quoted(level)} has a premium of {premium} for each unit of weight"
        f"{move if last['prior'] > 0 else ''}.",
        f"The prior, what it would pay without experience of its own, is {prior}.",
        f"On a weight of {weight} its claims came to {claims} where {expected} were expected, "
        f"which is {seen} a unit. That experience gets a credibility of {last['z']:.1%}."
        if last["weight"] > 0
        else "It has no experience yet.",
    ]
    blend = last["prior"] + last["z"] * (last["observed"] - last["prior"])
    if abs(blend - last["premium"]) > 0.02 * abs(last["premium"]):
        sentences.append(
            "This model's premium is no straight blend of the two, so that credibility is a guide."
        )
    made._heading = "\n".join(textwrap.fill(sentence, 100) for sentence in sentences)
    return made
