"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Iterator
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxcred.files.atomic import whole_file
from jaxcred.files.unpack import FilePath
from jaxcred.plots.cells import full_credibility
from jaxcred.plots.estimates import coefficients, effects
from jaxcred.plots.fit_checks import qq, residuals
from jaxcred.plots.shrinkage import credibility, rates
from jaxcred.regression.result import RegressionResult
from jaxcred.results.summary import format_cell
from jaxcred.tables.errors import JaxcredError, plain

# A browser slows down on a longer table.
_ROWS = 5000


def write_report(
    result: Any, path: FilePath, *, group: str | None = None, title: str = "Premiums"
) -> None:
    """Write the summary, plots and premiums as one page that needs no other file and no script."""
    if not hasattr(result, "premiums"):
        raise JaxcredError("A report needs a fit that has premiums().")
    premiums = result.premiums() if group is None else result.premiums(group)
    template = Template(files("jaxcred.plots").joinpath("report.html").read_text("utf-8"))
    page = template.substitute(
        title=escape(plain(title, 200)),
        summary=escape(result.summary()),
        figures="\n".join(map(_image, _figures(result, premiums))),
        premiums=_table(premiums),
    )
    with whole_file(path) as file:
        file.write(page.encode())


def _figures(result: Any, premiums: pd.DataFrame) -> Iterator[Figure]:
    is_regression = isinstance(result, RegressionResult)
    is_mixed = is_regression and bool(result.description.data.formula.random)
    yield rates(premiums)
    if is_mixed or not is_regression:
        yield credibility(premiums)
    if is_regression:
        yield from (residuals(result), qq(result), full_credibility(result))
        if is_mixed:
            yield effects(result, ":".join(map(str, premiums.index.names)))
        yield coefficients(result)


def _image(figure: Figure) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the table shows such labels
        figure.savefig(image := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    description = escape(figure.axes[0].get_title("left"))
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'


def _table(premiums: pd.DataFrame) -> str:
    note = ""
    if len(premiums) > _ROWS:
        note = (
            f"<p>These are the {_ROWS:,} largest of {len(premiums):,} groups by weight. "
            "The option <code>--output</code> writes them all.</p>"
        )
        premiums = premiums.nlargest(_ROWS, "weight")
    depth = premiums.index.nlevels
    table = premiums.reset_index(allow_duplicates=True)

    def row(cells: Any, tag: str) -> str:
        labels = (f"<th>{escape(plain(cell, 200))}</th>" for cell in cells[:depth])
        values = (f'<{tag} class="n">{escape(format_cell(cell))}</{tag}>' for cell in cells[depth:])
        return f"<tr>{''.join(labels)}{''.join(values)}</tr>"

    body = "\n".join(row(cells, "td") for cells in table.itertuples(index=False, name=None))
    return f"{note}<table><thead>{row(table.columns, 'th')}</thead>\n<tbody>{body}</tbody></table>"
