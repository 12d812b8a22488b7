"""The report's pieces of HTML. Each escapes the text that it is given."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from jaxcred._warnings import ignoring
from jaxcred.results.columns import formatted
from jaxcred.results.summary import html_table
from jaxcred.tables.errors import plain

# Narrow enough for its text to be read on a phone.
_INCHES = 5.4


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def notes(texts: Iterable[str]) -> str:
    return "".join(f'<p class="note">{escape(plain(text, 2000))}</p>' for text in texts)


def flags(texts: Iterable[str]) -> str:
    """What the reader must see before signing."""
    return "".join(f'<p class="note flag">{escape(plain(text, 2000))}</p>' for text in texts)


def cards(figures: Mapping[str, str]) -> str:
    items = (f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in figures.items())
    return f'<dl class="cards">{"".join(items)}</dl>'


def table(rows: pd.DataFrame, max_rows: int | None = None) -> str:
    return f'<div class="scroll">{html_table(formatted(rows), max_rows)}</div>'


def folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def grid(cells: Iterable[str]) -> str:
    return '<div class="plots">' + "\n".join(f"<div>{cell}</div>" for cell in cells) + "</div>"


def image(figure: Figure) -> str:
    height = figure.get_figheight()
    figure.set_size_inches(_INCHES, height if height > 4.2 else min(height, 3.6))
    with ignoring("Glyph .* missing from"):  # the tables show such labels
        figure.savefig(content := io.BytesIO(), format="png", dpi=170, metadata={"Software": None})
    description = escape(figure.axes[0].get_title("left"))
    data = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'
