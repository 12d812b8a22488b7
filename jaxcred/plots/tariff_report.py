"""A report's sections on a tariff, and on its validation."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.plots import markup
from jaxcred.plots.markup import amount, paragraph
from jaxcred.plots.rating import actual_expected, column_relativities, is_graph, lift, relativities
from jaxcred.results.confidence import normal_quantile
from jaxcred.results.summary import html_facts
from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, plain
from jaxcred.tariffs.amounts import ROW_NAMES
from jaxcred.tariffs.sizes import size_name
from jaxcred.tariffs.table import shown_index, table_index
from jaxcred.tariffs.tariff import Tariff
from jaxcred.validation.balance_intervals import balance_intervals
from jaxcred.validation.scores import Validation

ROWS = 5000  # a browser slows down on a longer table
DRAWN_FACTORS = 30
CREDIBILITY = (
    "Credibility is the weight that a group's own claims get in its price, from 0 for none to 1 "
    "for all. A large group is priced mostly on its own experience, while a small one stays near "
    "the rate of similar risks, because its few claims are mostly chance."
)
_MOVERS = 10
_FLAT = 5e-4  # relativities that are closer than this all print the same
_CHECKED_SHARE = 0.01  # of the exposure. A smaller level's own error is too rough to flag it by.


def tariff_sections(made: Tariff, validation: Any) -> dict[str, str]:
    fits = {name: part for name, part in made.parts.items() if part.formula}
    rated = {}
    for part in list(fits.values())[:1]:
        rated = {"Policies": f"{part.rows:,}", "Exposure": amount(part.weight)}
    rated["Rating factors"] = ", ".join(made.tables) or "none"
    totals = {
        ROW_NAMES[k].capitalize(): amount(value) for k, value in made.amounts.items() if value
    }
    if made.collected is not None:
        totals["Total premium"] = amount(made.collected)
    if made.loading != 1 and fits:
        totals["Loading in the base rate"] = f"{made.loading - 1:+.1%}"
    if made.rebalancing != 1:
        totals["Rebalancing in the base rate"] = f"{made.rebalancing - 1:+.1%}"
    balance = pd.DataFrame(
        [[part.actual, part.expected, part.actual / part.expected] for part in fits.values()],
        [f"{name.capitalize()}: {plain(part.response)}" for name, part in fits.items()],
        ["actual", "expected", "balance"],
    )
    words = "Each model's totals on the rows that it was fitted to, before any loading or edit:"
    moved = _movers(made)
    return {
        "What was rated": balance_flags(validation) + html_facts(rated) + markup.notes(made.notes),
        "Totals and balance": markup.cards(totals)
        + (paragraph(words) + markup.table(balance) if fits else ""),
        "Relativities": relativities_section(made),
        "Groups that moved most": moved and paragraph(CREDIBILITY) + moved,
        "Validation": validation_section(validation, made),
        "Diagnostics": diagnostics(made),
    }


def diagnostics(made: Tariff) -> str:
    summaries = (
        markup.folded(f"Summary of the {name}", f"<pre>{escape(part.summary)}</pre>")
        for name, part in made.parts.items()
        if part.summary
    )
    return html_facts(made.facts) + "".join(summaries)


def recipe(made: Tariff) -> str:
    """How a premium comes about, with every multiplier."""
    sizes = "".join(f", times {plain(size_name(term), 200)}" for term in made.size_terms)
    charges = f", plus a fee of {made.fee:,.6g}" * bool(made.fee)
    charges += f", but at least {made.minimum:,.6g}" * bool(made.minimum)
    sizes = charges + (sizes.replace(", times", ", and all that times", 1) if charges else sizes)
    return (
        f"A policy's premium is the base rate, {made.base_rate:,.6g}, times one relativity of "
        f"each factor{sizes}. A relativity of 1.20 adds 20%."
    )


def is_flat(made: Tariff, factor: str) -> bool:
    return bool(np.abs(made.tables[factor].relativities - 1).max() < _FLAT)


def flat_line(made: Tariff, factor: str) -> str:
    count = np.prod([len(key.labels) for key in made.keys_of(factor)])
    columns = {folded(name) for key in made.keys_of(factor) for name in key.columns}
    through = [
        plain(other)
        for other in made.tables
        if not is_flat(made, other)
        and columns <= {folded(name) for key in made.keys_of(other) for name in key.columns}
    ]
    if through:
        return paragraph(
            f"{plain(factor)} acts only through {' and '.join(through)}: its own table is all 1."
        )
    return paragraph(
        f"{plain(factor)} makes no difference: all {count:,} levels have relativity 1."
    )


def folded_table(made: Tariff, factor: str, title: str) -> str:
    table = made.table(factor).set_axis(shown_index(made.keys_of(factor)))
    table = table.dropna(axis=1, how="all").rename(columns={"weight": "exposure"})
    if len(table) <= ROWS:
        return markup.folded(title, markup.table(table))
    words = f"These are {ROWS:,} of the {len(table):,} levels. The workbook has them all."
    largest = table.nlargest(ROWS, "exposure") if "exposure" in table else table[:ROWS]
    return markup.folded(title, paragraph(words) + markup.table(largest))


def _by_column(made: Tariff, factors: list[str]) -> list[list[str]]:
    """The factors, with those together that are tables of one and the same column."""
    together: dict[Any, list[str]] = {}
    for factor in factors:
        key, *others = made.keys_of(factor)
        is_plain = not others and len(key.columns) == 1 and (key.band is None or key.bands())
        together.setdefault(tuple(key.columns) if is_plain else factor, []).append(factor)
    return list(together.values())


def relativities_section(made: Tariff) -> str:
    def cell(number: int, factors: list[str]) -> str:
        tables = "".join(folded_table(made, name, f"Table of {plain(name)}") for name in factors)
        if number >= DRAWN_FACTORS:
            return tables
        try:
            figures = [column_relativities(made, factors)] if len(factors) > 1 else []
        except JaxcredError:  # one table lists values that another has no band for
            figures = []
        figures = figures or [relativities(made, name) for name in factors]
        return "".join(map(markup.image, figures)) + tables

    flat = [factor for factor in made.tables if is_flat(made, factor)]
    columns = _by_column(made, [factor for factor in made.tables if factor not in flat])
    has_bars = any(np.nansum(table.weights) for table in made.tables.values())
    return (
        paragraph(recipe(made) + " The grey bars show where the business is." * has_bars)
        + "".join(flat_line(made, factor) for factor in flat)
        + markup.grid(cell(*entry) for entry in enumerate(columns))
    )


def largest_moves(ratio: pd.Series) -> np.ndarray:
    """A halving counts as much as a doubling. The largest cut and rise are always among them."""
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.nan_to_num(np.abs(np.log(ratio.to_numpy())), nan=np.inf)
    order = np.argsort(-size, kind="stable")
    values = np.nan_to_num(ratio.to_numpy(), nan=1.0)
    ends = [values.argmin(), values.argmax()] if len(values) else []
    is_end = np.isin(order, ends)
    return order[is_end | (np.cumsum(~is_end) <= _MOVERS - is_end.sum())]


def _movers(made: Tariff) -> str:
    cells = []
    for factor, table in made.tables.items():
        keys = made.keys_of(factor)
        is_group = len(keys) == 1 and keys[0].unlisted == "new" and np.nansum(table.weights)
        if is_group and not is_flat(made, factor):
            values = table.relativities
            columns = {"exposure": table.weights, "relativity": values}
            rows = pd.DataFrame(columns | {"moved": values / values[-1] - 1}, table_index(keys))[
                :-1
            ]
            cells.append(markup.table(rows.iloc[largest_moves(1 + rows["moved"])]))
    words = "Each move is measured from the price of a new group, which has no experience."
    return paragraph(words) + markup.grid(cells) if cells else ""


def balance_flags(check: Any) -> str:
    if not isinstance(check, Validation):
        return ""
    lower, upper = balance_intervals(check, None, 0.05)
    if not (lower > 1 or upper < 1):
        return ""
    words = (
        f"Actual over expected is {check.balance:.1%} in the validation, outside what chance "
        f"explains, with a 95% interval of {lower:.1%} to {upper:.1%}: the rates are "
        f"{'below' if check.balance > 1 else 'above'} these rows' claims."
    )
    return markup.flags([words])


def validation_section(check: Any, made: Tariff | None) -> str:
    if not isinstance(check, Validation):
        reason = f" Cross-validation failed. {check}" if isinstance(check, str) else ""
        return markup.notes([f"These rates have not been checked on unseen rows.{reason}"])
    scores = {
        "Actual": amount(check.actual),
        "Expected": amount(check.expected),
        "Actual / expected": f"{check.balance:.1%}",
        "Gini": f"{check.gini:z.3f}",
    }
    low, high = check.lift["observed"].iloc[[0, -1]]
    score = normal_quantile(0.05)
    words = (
        f"The check covers {check.nobs:,} rows, {check.method}. Chance alone moves actual / "
        f"expected by up to about {100 * score * check.balance_error:.1f} points either way. The "
        f"tenth of the business with the lowest prices had an actual rate of {amount(low)}, and "
        f"the tenth with the highest {amount(high)}. Gini is 0 if the prices rank risks no better "
        f"than chance, and higher is better. The mean deviance is {check.facts['Mean deviance']}."
    )
    figures, outside, checked = [lift(check)], [], 0
    keys = (
        [key for name in made.tables if not is_flat(made, name) for key in made.keys_of(name)]
        if made
        else []
    )
    fixed = (key for key in keys if key.unlisted != "new" and len(key.columns) == 1)
    fixed = (key for key in fixed if not (made and is_graph(made, key)))
    for name in list(dict.fromkeys(key.columns[0] for key in fixed))[:DRAWN_FACTORS]:
        try:
            levels = check.by(name).index
        except JaxcredError:  # the check is of one of a tariff's fits, which lacks this column
            continue
        bands = 10 if levels.dtype.kind in "iuf" and len(levels) > 12 else None
        figures.append(actual_expected(check, name, bands))
        table = check.by(name, bands)
        table = table[table["weight"] >= _CHECKED_SHARE * check.weight]
        lower, upper = balance_intervals(check, table, 0.05)
        off = table["balance"][(lower > 1) | (upper < 1)]
        outside += [f"{plain(name, 20)} {plain(k, 25)} ({value:.0%})" for k, value in off.items()]
        checked += len(table)
    flagged = (
        f"Actual over expected is outside its own 95% band for {len(outside)} of {checked} levels, "
        f"where chance would put 1 in 20: {', '.join(outside[:12])}"
        f"{' and others' * (len(outside) > 12)}."
    )
    return (
        markup.cards(scores)
        + balance_flags(check)
        + paragraph(words)
        + markup.notes([*check.notes, *[flagged] * bool(outside)])
        + markup.grid(map(markup.image, figures))
    )
