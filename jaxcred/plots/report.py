"""One self-contained HTML page about a result, for a reader who did not make it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxcred.files.atomic import whole_file
from jaxcred.files.unpack import FilePath
from jaxcred.plots import markup
from jaxcred.plots.cells import full_credibility
from jaxcred.plots.curves import smooths, spatial, terms_of
from jaxcred.plots.estimates import coefficients, effects
from jaxcred.plots.fit_checks import qq, residuals
from jaxcred.plots.markup import amount, paragraph
from jaxcred.plots.review import RATIOS, one_way
from jaxcred.plots.review_report import review_sections
from jaxcred.plots.shrinkage import credibility, rates
from jaxcred.plots.tariff_report import (
    CREDIBILITY,
    ROWS,
    balance_flags,
    largest_moves,
    relativities_section,
    tariff_sections,
    validation_section,
)
from jaxcred.regression.result import RegressionResult
from jaxcred.results.summary import html_facts
from jaxcred.tables.errors import JaxcredError, held_warnings, plain
from jaxcred.tariffs.review.comparison import Review
from jaxcred.tariffs.tabulate.tabulation import tariff
from jaxcred.tariffs.tariff import Tariff
from jaxcred.validation.held_out import cross_validate
from jaxcred.validation.scores import Validation


def write_report(
    result: Any,
    path: FilePath,
    *,
    group: str | None = None,
    title: str | None = None,
    validation: Validation | bool = True,
) -> None:
    """Write a fit, a tariff or a review as one HTML page, for a reader who did not make it.

    The page is dated, and needs no other file, no script and no network.

    Parameters
    ----------
    result : fit, Tariff or Review
        A tariff, the result of `compare`, or any fit that has `premiums()`.
    path : str or os.PathLike
        The file to write. One that exists is replaced.
    group : str, optional
        The grouping factor whose premiums are shown, by default that of `premiums()`.
    title : str, optional
        The heading. By default it is "Premiums", "Tariff" or "Rate review".
    validation : Validation or bool, default True
        The result of `validate` or `cross_validate`. By default a fit that holds its rows is
        cross-validated, which takes five more fits, and False leaves that out.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> jc.plots.write_report(fit, "report.html", title="Motor frequency", validation=False)
    """
    if not isinstance(validation, Validation | bool | None):
        raise JaxcredError("validation must be the result of validate or cross_validate, or False.")
    if isinstance(result, Review):
        usual, sections = "Rate review", review_sections(result, validation)
    elif isinstance(result, Tariff):
        usual, sections = "Tariff", tariff_sections(result, validation)
    elif hasattr(result, "premiums"):
        usual, sections = "Premiums", _fit_sections(result, group, validation)
    else:
        raise JaxcredError("A report needs a tariff, a review, or a fit that has premiums().")
    _write_page(title or usual, sections, path)


def write_one_ways(tables: Mapping[str, pd.DataFrame], path: FilePath, title: str) -> None:
    """A page of the tables of `jaxcred.one_way`, by their columns' names."""
    sections = {}
    for name, table in tables.items():
        ratios = [ratio for ratio in RATIOS if ratio in table] or ["exposure"]
        figures = markup.grid(markup.image(one_way(table, ratio)) for ratio in ratios)
        sections[f"By {plain(name)}"] = figures + markup.folded("Table", markup.table(table, ROWS))
    _write_page(title, sections, path)


def _write_page(title: str, sections: dict[str, str], path: FilePath) -> None:
    sections = {escape(name): body for name, body in sections.items()}
    anchors = {name: re.sub(r"\W+", "-", name.lower()) for name, body in sections.items() if body}
    template = Template(files("jaxcred.plots").joinpath("report.html").read_text("utf-8"))
    page = template.substitute(
        title=escape(plain(title, 200)),
        date=date.today().isoformat(),
        links=" ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items()),
        sections="\n".join(f'<h2 id="{a}">{n}</h2>\n{sections[n]}' for n, a in anchors.items()),
    )
    with whole_file(path) as file:
        file.write(page.encode())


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
        maps = [f.name for f in every if not (f.columns or f.predictor or f.axis == "numbers")]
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
        "What was rated": balance_flags(validation)
        + html_facts(rated)
        + markup.notes((made or fit).notes),
        "Totals and balance": markup.cards(totals) + paragraph(words),
        "Relativities": refusal if made is None else relativities_section(made),
        "Smooths and maps": _curves(fit) if is_regression else "",
        "Groups that moved most": _fit_movers(premiums) if shrinks else "",
        "Validation": validation_section(validation, made),
        "Premiums": _premiums(premiums),
        "Diagnostics": fit.summary().html
        + markup.grid(map(markup.image, _diagnostics(fit, premiums, factor))),
    }


def _rated_factor(fit: Any, group: str | None) -> str | None:
    """The term whose premiums are shown, if credibility moves them as groups."""
    if not fit.description.factors:
        return None
    factor = fit.description.factors[fit.description.position(group)]
    return None if factor.predictor or factor.axis == "numbers" else factor.name


def _curves(fit: Any) -> str:
    figures = [smooths(fit, name) for name in terms_of(fit, "numbers")]
    figures += [spatial(fit, name) for name in terms_of(fit, "places")]
    words = (
        "Neighbouring values and places lend each other experience, so a rate changes gradually. "
        "Each picture is relative to the average policy."
    )
    return paragraph(words) + markup.grid(map(markup.image, figures)) if figures else ""


def _quietly(function: Any, fit: Any) -> Any:
    """`function(fit)` without warnings: they are among the result's notes, which the page shows."""
    with held_warnings():
        return function(fit)


def _fit_movers(premiums: pd.DataFrame) -> str:
    rated = premiums[(premiums["weight"] > 0) & (premiums["prior"] != 0)]
    if not premiums["z"].any():
        return paragraph(
            f"The {len(premiums):,} groups differ no more than by chance, so none moves."
        )
    top = rated.iloc[largest_moves(rated["premium"] / rated["prior"])]
    shown = top[["weight", "observed", "prior", "premium"]]
    shown.insert(0, "credibility", top["z"].map("{:.2f}".format))
    shown.insert(0, "moved", (top["premium"] - top["prior"]) / top["prior"].abs())
    words = "The prior is a group's rate without its own claims. Each move is measured from there."
    return (
        paragraph(CREDIBILITY)
        + paragraph(words)
        + markup.table(shown.rename(columns={"weight": "exposure"}))
        + markup.grid(map(markup.image, (rates(premiums), credibility(premiums))))
    )


def _premiums(premiums: pd.DataFrame) -> str:
    title, note = f"All {len(premiums):,} groups", ""
    if len(premiums) > ROWS:
        title = f"The {ROWS:,} largest of {len(premiums):,} groups by weight"
        note = "<p>The option <code>--output</code> writes them all.</p>"
        premiums = premiums.nlargest(ROWS, "weight")
    return markup.folded(title, note + markup.table(premiums))


def _diagnostics(fit: Any, premiums: pd.DataFrame, factor: str | None) -> Iterator[Figure]:
    if isinstance(fit, RegressionResult):
        yield from (residuals(fit), qq(fit))
        with suppress(JaxcredError):  # some families have no standard of full credibility
            yield full_credibility(fit)
        yield coefficients(fit)
        if factor not in terms_of(fit, "places"):
            yield rates(premiums) if factor is None else effects(fit, factor)
