"""Summaries: plain text for a terminal, and the same content as tables for a notebook or a page."""

import math
import sys
import textwrap
from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd

from jaxcred.tables.errors import plain

# These columns of a table are shown to the place of the second digit of its "std err".
_IN_ERRORS_UNITS = ("estimate", "std err", "lower", "upper", "2.5%", "97.5%")
_LONGEST_LABEL = 400


class Summary(str):
    """Text that a prompt shows as it would be printed, and a notebook as tables.

    Attributes
    ----------
    html : str
        The same content as tables for a page.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
    >>> "Log-likelihood" in fit.summary().as_text()
    True
    """

    html: str | None = None

    def __str__(self) -> str:
        """What `print` gets. A character that its stream would refuse is written as an escape."""
        encoding = getattr(sys.stdout, "encoding", None)
        if isinstance(encoding, str):
            try:
                self.encode(encoding, getattr(sys.stdout, "errors", None) or "strict")
            except UnicodeEncodeError:  # on Windows, output to a file or a pipe is in a code page
                return self.encode(encoding, "backslashreplace").decode(encoding)
        return self.as_text()

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        """The whole text, whatever the terminal can show.

        Returns
        -------
        str
            Unlike `str(summary)`, it writes no character as an escape.
        """
        return super().__str__()

    def _repr_html_(self) -> str | None:
        return self.html


def format_cell(value: object) -> str:
    if not isinstance(value, float):
        return plain(value, 200)
    return f"{value:,.0f}" if 999_999 < abs(value) < 1e15 else f"{value:.6g}"


def format_estimate(value: object, error: object) -> str:
    """A number with the digits that its standard error supports."""
    if not (isinstance(value, float) and isinstance(error, float) and 0 < error < math.inf):
        return format_cell(value)
    places = 1 - math.floor(math.log10(error))
    if not math.isfinite(value) or max(abs(value), error) >= 1e15:
        return format_cell(value)
    if places > 8:
        digits = places + math.floor(math.log10(abs(value) or error))
        return f"{value:.{min(max(digits, 0), 7)}e}"
    return f"{value:z,.{max(places, 0)}f}"


def format_p_value(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def short_labels(labels: Iterable[object], limit: int) -> list[str]:
    """Printable labels, cut in the middle, but never so far that two of them read the same."""
    texts = [
        plain(":".join(map(str, label)) if isinstance(label, tuple) else label, _LONGEST_LABEL)
        for label in labels
    ]
    while True:
        head, tail = limit // 2 - 1, limit - limit // 2
        short = [text if len(text) <= limit else f"{text[:head]}…{text[-tail:]}" for text in texts]
        if len(set(short)) == len(set(texts)):
            return short
        limit += 8


def _columns(table: pd.DataFrame) -> list[list[str]]:
    """The table as text, a column at a time with its heading first. The labels come first."""
    heading = ":".join(plain(name) for name in table.index.names if name is not None)
    columns = [[heading, *short_labels(table.index, 80)]]
    for name, values in table.items():
        cells = map(format_p_value if name == "p-value" else format_cell, values.tolist())
        if name in _IN_ERRORS_UNITS and "std err" in table:
            cells = map(format_estimate, values.tolist(), table["std err"].tolist())
        columns.append([plain(name), *cells])
    return columns


def _left_out(table: pd.DataFrame, max_rows: int | None) -> list[str]:
    hidden = len(table) - len(table.iloc[:max_rows])
    return [f"... and {hidden:,} more"] if hidden else []


def format_table(table: pd.DataFrame, max_rows: int | None = None) -> str:
    """A table whose labels stay text on a terminal."""
    columns = _columns(table.iloc[:max_rows])
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*columns, strict=True)
    ]
    return "\n".join(lines + _left_out(table, max_rows))


def html_table(table: pd.DataFrame, max_rows: int | None = None) -> str:
    """A table whose labels stay text on a page."""

    def row(cells: tuple[str, ...], tag: str) -> str:
        values = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><th>{escape(cells[0])}</th>{values}</tr>"

    head, *rows = zip(*_columns(table.iloc[:max_rows]), strict=True)
    body = "\n".join(row(cells, "td") for cells in rows)
    more = "".join(f"<p>{line}</p>" for line in _left_out(table, max_rows))
    return f"<table><thead>{row(head, 'th')}</thead>\n<tbody>{body}</tbody></table>{more}"


def html_facts(facts: Mapping[str, object]) -> str:
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(format_cell(value))}</td></tr>"
        for name, value in facts.items()
    )
    return f'<table class="facts">{rows}</table>'


def make_summary(
    title: str,
    facts: Mapping[str, object],
    tables: Mapping[str, pd.DataFrame],
    notes: Iterable[str] = (),
    max_rows: int | None = None,
) -> Summary:
    remarks = [f"Note: {plain(note, 2000)}" for note in notes]
    width = max(map(len, facts), default=0) + 2
    lines = [f"{name + ':':{width}}{format_cell(value)}" for name, value in facts.items()]
    parts = ["\n".join([title, "=" * len(title), *lines])]
    parts += [f"{name}\n{format_table(table, max_rows)}" for name, table in tables.items()]
    parts += [textwrap.fill(remark, 100, break_on_hyphens=False) for remark in remarks]
    summary = Summary("\n\n".join(parts))

    page = [f"<h3>{escape(title)}</h3>", html_facts(facts)]
    page += [f"<h4>{escape(name)}</h4>{html_table(t, max_rows)}" for name, t in tables.items()]
    page += [f"<p>{escape(remark)}</p>" for remark in remarks]
    # Jupyter would set the text between two dollar signs as mathematics.
    summary.html = (
        '<div class="summary tex2jax_ignore mathjax_ignore">' + "\n".join(page) + "</div>"
    )
    return summary
