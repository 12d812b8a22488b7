"""Plain-text summaries."""

import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from jaxcred.tables.errors import plain


class Summary(str):
    """Text that a notebook or prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        return str(self)


def format_cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else plain(value, 200)


def format_table(table: pd.DataFrame, max_rows: int | None = None) -> str:
    """A table whose labels stay text on a terminal."""
    shown = table.iloc[:max_rows]
    labels = [
        ":".join(map(plain, label)) if isinstance(label, tuple) else plain(label, 80)
        for label in shown.index
    ]
    heading = ":".join(plain(name) for name in table.index.names if name is not None)
    columns = [[heading, *labels]]
    columns += [[plain(name), *map(format_cell, values.tolist())] for name, values in shown.items()]
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*columns, strict=True)
    ]
    hidden = len(table) - len(shown)
    return "\n".join(lines + ([f"... and {hidden:,} more"] if hidden else []))


def make_summary(
    title: str,
    facts: Mapping[str, object],
    tables: Mapping[str, pd.DataFrame],
    notes: Iterable[str] = (),
    max_rows: int | None = None,
) -> Summary:
    width = max(map(len, facts), default=0) + 2
    lines = [f"{name + ':':{width}}{format_cell(value)}" for name, value in facts.items()]
    parts = ["\n".join([title, "=" * len(title), *lines])]
    parts += [f"{name}\n{format_table(table, max_rows)}" for name, table in tables.items()]
    parts += [
        textwrap.fill(f"Note: {plain(note, 2000)}", 100, break_on_hyphens=False) for note in notes
    ]
    return Summary("\n\n".join(parts))
