"""One self-contained HTML page about a fit or a tariff, for a reader who did not make it."""

from collections.abc import Iterator
from contextlib import suppress
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcred.applications.tariff.rate_book import Tariff
from jaxcred.applications.tariff.tabulation import tariff
from jaxcred.applications.validation.held_out import cross_validate
from jaxcred.applications.validation.scores import Validation
from jaxcred.files.atomic import whole_file
from jaxcred.files.unpack import FilePath
from jaxcred.plots import markup
from jaxcred.plots.cells import full_credibility
from jaxcred.plots.curves import smooths, spatial, terms_of
from jaxcred.plots.estimates import coefficients, effects
from jaxcred.plots.fit_checks import qq, residuals
from jaxcred.plots.markup import amount, paragraph
from jaxcred.plots.rating import actual_expected, lift, relativities
from jaxcred.plots.shrinkage import credibility, rates
from jaxcred.regression.result import RegressionResult
from jaxcred.results.summary import html_facts
from jaxcred.tables.errors import JaxcredError, held_warnings, plain

_ROWS = 5000  # a browser slows down on a longer table
_MOVERS = 10
_DRAWN_FACTORS = 30
_CREDIBILITY = (
    "Credibility is the weight that a group's own claims get in its price, from 0 for none to 1 "
    "for all. A large group is priced mostly on its own experience, while a small one stays near "
    "the rate of similar risks, because its few claims are mostly chance."
)


def write_report(
    result: Any,
    path: FilePath,
    *,
    group: str | None = None,
    title: str | None = None,
    validation: Validation | bool = True,
) -> None:
    """Write a fit or a tariff as one page that needs no other file and no script.

    `validation` is the result of `validate` or `cross_validate`. By default a fit that holds its
    rows is cross-validated, which takes five more fits, and False leaves that out.
    """
    is_tariff = isinstance(result, Tariff)
    if not (is_tariff or hasattr(result, "premiums")):
        raise JaxcredError("A report needs a tariff, or a fit that has premiums().")
    if not isinstance(validation, Validation | bool | None):
        raise JaxcredError("validation must be the result of validate or cross_validate, or False.")
    sections = (
        _tariff_sections(result, validation)
        if is_tariff
        else _fit_sections(result, group, validation)
    )
    anchors = {name: name.lower().replace(" ", "-") for name, body in sections.items() if body}
    template = Template(files("jaxcred.plots").joinpath("report.html").read_text("utf-8"))
    page = template.substitute(
        title=escape(plain(title or ("Tariff" if is_tariff else "Premiums"), 200)),
        links=" ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items()),
        sections="\n".join(f'<h2 id="{a}">{n}</h2>\n{sections[n]}' for n, a in anchors.items()),
    )
    with whole_file(path) as file:
        file.write(page.encode())


def _tariff_sections(made: Tariff, validation: Any) -> dict[str, str]:
    first, *_ = made.parts.values()
    rated = {"Policies": f"{first.rows:,}", "Exposure": amount(first.weight)}
    rated |= {"Rating factors": ", ".join(made.tables) or "none"}
    totals = {"Base rate": amount(made.base_rate)}
    if made.collected is not None:
        totals["Total premium"] = amount(made.collected)
    if made.loading != 1:
        totals["Loading in the base rate"] = f"{made.loading - 1:+.1%}"
    fitted = {
        f"{name.capitalize()}: {plain(part.response)}": [
            amount(part.actual),
            amount(part.expected),
            f"{part.actual / part.expected:.1%}",
        ]
        for name, part in made.parts.items()
    }
    balance = pd.DataFrame.from_dict(fitted, "index", columns=["actual", "expected", "ratio"])
    words = "Each model's totals on the rows that it was fitted to, before any loading:"
    summaries = (
        markup.folded(f"Summary of the {name}", f"<pre>{escape(part.summary)}</pre>")
        for name, part in made.parts.items()
    )
    moved = _tariff_movers(made)
    return {
        "What was rated": html_facts(rated) + markup.notes(made.notes),
        "Totals and balance": markup.cards(totals) + paragraph(words) + markup.table(balance),
        "Relativities": _relativities(made),
        "Groups that moved most": moved and paragraph(_CREDIBILITY) + moved,
        "Validation": _validation(validation, made),
        "Diagnostics": html_facts(made.facts) + "".join(summaries),
    }


def _fit_sections(fit: Any, group: str | None, validation: Any) -> dict[str, str]:
    premiums = fit.premiums() if group is None else fit.premiums(group)
    is_regression = isinstance(fit, RegressionResult)
    factor = _rated_factor(fit, group) if is_regression else None
    shrinks = not is_regression or factor is not None
    rated = {"Rows": f"{fit.nobs:,}"} if hasattr(fit, "nobs") else {}
    rated["Exposure"] = amount(premiums["weight"].sum())
    made, refusal = None, ""
    if is_regression:
        data = fit.description.data
        every = fit.description.factors
        maps = [f.name for f in every if not (f.columns or f.predictor or f.is_smooth)]
        factors = ", ".join([*data.fixed.columns, *maps]) or "none"
        rated = {"Response": data.formula.response, **rated, "Rating factors": factors}
        try:
            made = _quietly(tariff, fit)
        except JaxcredError as error:
            refusal = paragraph(f"There is no table of relativities. {error}")
    if shrinks:
        rated["Groups"] = f"{len(premiums):,} of {':'.join(map(str, premiums.index.names))}"
    if validation is True:
        try:
            validation = _quietly(cross_validate, fit)
        except JaxcredError as error:
            validation = str(error) if is_regression else False
    actual, expected = ((premiums["weight"] * premiums[n]).sum() for n in ("observed", "premium"))
    totals = {"Actual": amount(actual), "Expected": amount(expected)}
    totals["Actual / expected"] = f"{actual / expected:.1%}" if expected else "none"
    words = "Totals on the rows that were fitted. At 100% the premiums add up to the claims."
    return {
        "What was rated": html_facts(rated) + markup.notes((made or fit).notes),
        "Totals and balance": markup.cards(totals) + paragraph(words),
        "Relativities": refusal if made is None else _relativities(made),
        "Smooths and maps": _curves(fit) if is_regression else "",
        "Groups that moved most": _fit_movers(premiums) if shrinks else "",
        "Validation": _validation(validation, made),
        "Premiums": _premiums(premiums),
        "Diagnostics": fit.summary().html
        + markup.grid(map(markup.image, _diagnostics(fit, premiums, factor))),
    }


def _rated_factor(fit: Any, group: str | None) -> str | None:
    """The term whose premiums are shown, if credibility moves them as groups."""
    if not fit.description.factors:
        return None
    factor = fit.description.factors[fit.description.position(group)]
    return None if factor.predictor or factor.is_smooth else factor.name


def _curves(fit: Any) -> str:
    figures = [smooths(fit, name) for name in terms_of(fit, "s")]
    figures += [spatial(fit, name) for name in terms_of(fit, "spatial")]
    words = (
        "Neighbouring values and places lend each other experience, so a rate changes gradually. "
        "Each picture is relative to the average policy."
    )
    return paragraph(words) + markup.grid(map(markup.image, figures)) if figures else ""


def _quietly(function: Any, fit: Any) -> Any:
    """Its warnings are among its result's notes, which the page shows."""
    with held_warnings():
        return function(fit)


def _relativities(made: Tariff) -> str:
    def cell(number: int, factor: str) -> str:
        table = made.table(factor)
        shown = (
            table[:_ROWS]
            .map("{:.3f}".format)
            .assign(weight=table["weight"][:_ROWS].map(amount).array)
        )
        listed = markup.table(shown.rename(columns={"weight": "exposure"}))
        if len(table) > _ROWS:
            listed += paragraph(f"The workbook has all {len(table):,} levels.")
        drawn = markup.image(relativities(made, factor)) if number < _DRAWN_FACTORS else ""
        return drawn + markup.folded(f"Table of {plain(factor)}", listed)

    words = (
        f"A policy's rate is the base rate, {amount(made.base_rate)}, times one relativity of each "
        "factor: 1.20 means 20% more than the base level. The grey bars show where the business is."
    )
    return paragraph(words) + markup.grid(cell(*entry) for entry in enumerate(made.tables))


def _largest_moves(ratio: pd.Series) -> np.ndarray:
    """A halving counts as much as a doubling."""
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.nan_to_num(np.abs(np.log(ratio.to_numpy())), nan=np.inf)
    return np.argsort(-size, kind="stable")[:_MOVERS]


def _tariff_movers(made: Tariff) -> str:
    cells = []
    for factor, found in made.tables.items():
        if made.keys[found.keys[0]].unlisted == "new":
            table = made.table(factor)
            ratio = table["relativity"][:-1] / table["relativity"].iloc[-1]
            top = _largest_moves(ratio)
            shown = {
                "exposure": table["weight"].iloc[top].map(amount),
                "relativity": table["relativity"].iloc[top].map("{:.3f}".format),
                "moved": (ratio.iloc[top] - 1).map("{:+.1%}".format),
            }
            cells.append(markup.table(pd.DataFrame(shown)))
    words = "Each move is measured from the price of a new group, which has no experience."
    return paragraph(words) + markup.grid(cells) if cells else ""


def _fit_movers(premiums: pd.DataFrame) -> str:
    rated = premiums[(premiums["weight"] > 0) & (premiums["prior"] != 0)]
    top = rated.iloc[_largest_moves(rated["premium"] / rated["prior"])]
    shown = top[["weight", "observed", "prior", "premium"]].map(amount)
    moved = ((top["premium"] - top["prior"]) / top["prior"].abs()).map("{:+.1%}".format)
    shown.insert(0, "credibility", top["z"].map("{:.2f}".format))
    shown.insert(0, "moved", moved)
    words = "The prior is a group's rate without its own claims. Each move is measured from there."
    return (
        paragraph(_CREDIBILITY)
        + paragraph(words)
        + markup.table(shown.rename(columns={"weight": "exposure"}))
        + markup.grid(map(markup.image, (rates(premiums), credibility(premiums))))
    )


def _validation(check: Any, made: Tariff | None) -> str:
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
    words = (
        f"The check covers {check.nobs:,} rows, {check.method}. Chance alone moves actual / "
        f"expected by up to about {200 * check.balance_error:.1f} points either way. The tenth of "
        f"the business with the lowest prices had an actual rate of {amount(low)}, and the tenth "
        f"with the highest {amount(high)}. Gini is 0 if the prices rank risks no better than "
        f"chance, and higher is better. The mean deviance is {check.facts['Mean deviance']}."
    )
    figures = [lift(check)]
    keys = [] if made is None else made.keys
    fixed = (key for key in keys if key.unlisted != "new" and len(key.columns) == 1)
    for name in list(dict.fromkeys(key.columns[0] for key in fixed))[:_DRAWN_FACTORS]:
        try:
            levels = check.by(name).index
        except JaxcredError:  # the check is of one of a tariff's fits, which lacks this column
            continue
        many = levels.dtype.kind in "iuf" and len(levels) > 12
        figures.append(actual_expected(check, name, 10 if many else None))
    drawn = markup.grid(map(markup.image, figures))
    return markup.cards(scores) + paragraph(words) + markup.notes(check.notes) + drawn


def _premiums(premiums: pd.DataFrame) -> str:
    title, note = f"All {len(premiums):,} groups", ""
    if len(premiums) > _ROWS:
        title = f"The {_ROWS:,} largest of {len(premiums):,} groups by weight"
        note = "<p>The option <code>--output</code> writes them all.</p>"
        premiums = premiums.nlargest(_ROWS, "weight")
    return markup.folded(title, note + markup.table(premiums))


def _diagnostics(fit: Any, premiums: pd.DataFrame, factor: str | None) -> Iterator[Figure]:
    if isinstance(fit, RegressionResult):
        yield from (residuals(fit), qq(fit))
        with suppress(JaxcredError):  # some families have no standard of full credibility
            yield full_credibility(fit)
        yield coefficients(fit)
        if factor not in terms_of(fit, "spatial"):
            yield rates(premiums) if factor is None else effects(fit, factor)
