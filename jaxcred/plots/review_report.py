"""A report's sections on a new tariff against the current one."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcred.plots import markup
from jaxcred.plots.levels import LABELLED
from jaxcred.plots.markup import amount, paragraph
from jaxcred.plots.rating import is_graph
from jaxcred.plots.review import changes, dislocation, double_lift
from jaxcred.plots.tariff_report import (
    DRAWN_FACTORS,
    balance_flags,
    diagnostics,
    flat_line,
    folded_table,
    is_flat,
    recipe,
    validation_section,
)
from jaxcred.results.summary import html_facts
from jaxcred.tables.banding import table_levels
from jaxcred.tables.columns import column, folded, is_numeric, levels, numbers
from jaxcred.tables.errors import JaxcredError, held_warnings, plain
from jaxcred.tariffs.bands import find_bands
from jaxcred.tariffs.keys import Key
from jaxcred.tariffs.review.comparison import Review
from jaxcred.tariffs.tabulate.tabulation import tariff
from jaxcred.tariffs.tariff import Tariff
from jaxcred.validation.scores import Validation

_MOVERS = 5  # on each side
_SEGMENT = 0.005  # the least share of the policies that can be named as moving most
_LEVELS_LISTED = 100
_NOTICED = 0.0005  # a smaller change prints as none


def review_sections(review: Review, validation: Any) -> dict[str, str]:
    tariffs = {role: made for role, model in review.models.items() if (made := _tariff(model))}
    columns = _rating_columns(review, tariffs)
    tables = {name: review.by(values) for name, values in columns.items()}
    new = tariffs.get("new")
    return {
        "Summary": balance_flags(validation)
        + markup.notes(review.notes)
        + _summary(review, tables),
        "Who pays more": _dislocation(review),
        "By factor": _factors(review, columns, tables),
        "Which tariff fits the claims": _double_lift(review),
        **{f"The {role} tariff": _tables(made) for role, made in tariffs.items()},
        "Validation": validation_section(validation, new)
        if isinstance(validation, Validation)
        else "",
        "Notes": "" if new is None else markup.notes(new.notes) + diagnostics(new),
    }


def _tariff(model: Any) -> Tariff | None:
    try:
        with held_warnings():  # they are among its notes
            return model if isinstance(model, Tariff) else tariff(model)
    except JaxcredError:
        return None


def _rating_columns(review: Review, tariffs: dict[str, Tariff]) -> dict[str, pd.Series]:
    """Each column that moves either tariff, once, in the levels that its chart shows."""
    keys: dict[str, list[Key]] = {}
    spelled: dict[str, str] = {}
    for made in tariffs.values():
        for factor in (factor for factor in made.tables if not is_flat(made, factor)):
            for key in made.keys_of(factor):
                for name in key.columns:
                    shown = key._replace(unlisted="new") if is_graph(made, key) else key
                    keys.setdefault(spelled.setdefault(folded(name), name), []).append(shown)
    if len(tariffs) < 2:  # bare premiums do not tell their factors
        for name, values in review.data.items():
            is_label = (
                values.dtype.kind not in "iufcmM" and values.astype(str).nunique() <= LABELLED
            )
            if is_label and folded(name) not in spelled:
                keys[name] = []
    return {name: _shown_levels(review.data, name, of_column) for name, of_column in keys.items()}


def _shown_levels(data: pd.DataFrame, name: str, keys: list[Key]) -> pd.Series:
    """A number is cut wherever either tariff has an edge, and a curve into tenths as well."""
    values = column(data, name).rename(name)
    bandings = [bands for key in keys if (bands := key.bands())]
    is_group = any(key.unlisted == "new" and not key.bounds for key in keys)
    if is_group and is_numeric(values):  # its numbers are no scale
        return values.astype(str)
    codes, labels = levels(values)
    if not is_numeric(values) or (codes < 0).any() or (len(labels) <= 12 and not bandings):
        return values
    listed = numbers(labels.to_series(), name)
    cuts = [find_bands(bands, listed) for bands in bandings]
    if len(bandings) < len(keys):
        tenths = np.empty(len(labels), int)
        tenths[codes] = table_levels(values, np.ones(len(values)), 10).codes
        cuts.append(tenths)
    starts = np.append(True, np.diff(cuts).any(axis=0))
    ends = zip(listed[starts], listed[np.append(starts[1:], True)], strict=True)
    to = " to " if (listed % 1).any() or listed.min() < 0 else "–"
    names = [f"{low:.7g}" if low == high else f"{low:.7g}{to}{high:.7g}" for low, high in ends]
    bands = pd.Categorical.from_codes((np.cumsum(starts) - 1)[codes], names, ordered=True)
    return pd.Series(bands, data.index, name=name)


def _summary(review: Review, tables: dict[str, pd.DataFrame]) -> str:
    current, new, shares = (
        review.totals["current"],
        review.totals["new"],
        review.dislocation["share"],
    )
    figures = {
        "Overall change": f"{new / current - 1:+z.1%}",
        "Current total": amount(current),
        "New total": amount(new),
        "Policies": f"{len(review.data):,}",
    }
    words = (
        f"Under the new tariff {shares.iloc[-2:].sum():.1%} of the policies pay over 10% more, and "
        f"{shares.iloc[:2].sum():.1%} over 10% less; {shares.iloc[[0, -1]].sum():.1%} move by over "
        "25%."
    )
    if review.cap is not None:
        low, high = review.cap
        limits = [
            f"falls by more than {-low:.1%}" if low < 0 else f"changes by less than {low:+z.1%}"
        ]
        limits = limits * (low > -1) + [f"rises by more than {high:.1%}"] * (high < np.inf)
        words += f" With the cap, the total is the same, and no premium {' or '.join(limits)}."
        words += _turned(review)
    return markup.cards(figures) + paragraph(words) + _movers(review, tables)


def _turned(review: Review) -> str:
    """What the cap forgoes is paid by the policies inside it, which can turn a cut into a rise."""
    before, after = review.new - review.current, review.premiums - review.current
    noise = 1e-9 * review.current
    rises, cuts = (((s * before < -noise) & (s * after > noise)).sum() for s in (1, -1))
    turns = f"a cut into a rise for {rises:,} {'policy' if rises == 1 else 'policies'}"
    if cuts:
        turns += f", and a rise into a cut for {cuts:,}"
    return f" Its scale of {review.scale:.4f} turns {turns}."


def _movers(review: Review, tables: dict[str, pd.DataFrame]) -> str:
    named = [
        table.set_axis([f"{plain(name, 30)}: {plain(level, 40)}" for level in table.index])
        for name, table in tables.items()
    ]
    if not named:
        return ""
    segments = pd.concat(named).filter(["policies", "change", "capped change"])
    segments = segments[segments["policies"] >= _SEGMENT * len(review.data)]
    sides = {
        "Largest rises": segments[segments["change"] > _NOTICED].nlargest(_MOVERS, "change"),
        "Largest cuts": segments[segments["change"] < -_NOTICED].nsmallest(_MOVERS, "change"),
    }
    cells = [markup.table(_headed(rows.rename_axis(k))) for k, rows in sides.items() if len(rows)]
    words = f"Who moves most, among levels with at least {_SEGMENT:.1%} of the policies:"
    return paragraph(words) + markup.grid(cells) if cells else ""


def _headed(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={"weight": "exposure"})


def _dislocation(review: Review) -> str:
    table = review.dislocation.filter(["policies", "share", "change", "capped policies"])
    facts = {k: v for k, v in review.facts.items() if k.startswith(("Range", "Cap", "Scale"))}
    cells = markup.image(dislocation(review)), markup.table(table) + html_facts(facts)
    return markup.grid(cells)


def _factors(review: Review, columns: dict[str, pd.Series], tables: dict[str, pd.DataFrame]) -> str:
    def cell(number: int, name: str) -> str:
        table, title = tables[name], f"Totals by {plain(name)}"
        if len(table) > _LEVELS_LISTED:
            title += f": the {_LEVELS_LISTED} largest of {len(table):,}"
            table = table.nlargest(_LEVELS_LISTED, "weight")
        drawn = markup.image(changes(review, columns[name])) if number < DRAWN_FACTORS else ""
        return drawn + markup.folded(title, markup.table(_headed(table)))

    words = (
        "Each chart shows the average premium of a level's policies, with all their other factors, "
        "before any cap. The grey bars show where the business is."
    )
    if "observed" in review.totals:
        words += (
            " The observed claims are scaled to the new total; a small level's are mostly chance."
        )
    cells = markup.grid(cell(*entry) for entry in enumerate(columns))
    return paragraph(words) + cells if columns else ""


def _double_lift(review: Review) -> str:
    if not review.totals.get("observed"):
        return ""
    table, observed = review.double_lift, review.totals["observed"]
    misses = {
        name: (table["observed"] / observed - table[name] / review.totals[name]).abs().sum()
        for name in ("current", "new")
    }
    words = (
        "The policies are put in order of their change, and cut into tenths. The better tariff "
        "follows the observed claims from one tenth to the next. With each scaled to the claims, "
        f"the current tariff misses them by {misses['current']:.1%} on average, and the new one by "
        f"{misses['new']:.1%}. Rows that the new tariff was fitted to flatter it."
    )
    shown = table.filter(["change", "current balance", "new balance"])
    cells = (
        markup.image(double_lift(review)),
        markup.table(shown) + paragraph("A balance is claims over premiums."),
    )
    return paragraph(words) + markup.grid(cells)


def _tables(made: Tariff) -> str:
    return paragraph(recipe(made)) + "".join(
        flat_line(made, factor)
        if is_flat(made, factor)
        else folded_table(made, factor, f"Relativities of {plain(factor)}")
        for factor in made.tables
    )
