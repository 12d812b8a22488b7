"""`jaxcred explore`."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd

import jaxcred
from jaxcred.cli.options import Output, Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.results.columns import formatted
from jaxcred.runtime.progress import progress
from jaxcred.tables.columns import column, folded, is_numeric
from jaxcred.tables.errors import JaxcredError, plain, quoted

By = Annotated[list[str] | None, option("A column, or two as in area:age. May repeat.", "COLUMN")]
Bands = Annotated[
    str | None, option("Cut numbers: a count of ranges, or edges such as 25,40,65.", "BANDS")
]
_SHOWN, _USUAL_BANDS = 30, 10


def explore(
    source: Source,
    by: By = None,
    exposure: Annotated[str | None, option("By default each row counts as 1.", "COLUMN")] = None,
    claims: Annotated[str | None, option("The number of claims.", "COLUMN")] = None,
    amount: Annotated[str | None, option("Their cost.", "COLUMN")] = None,
    premium: Annotated[str | None, option("Today's premium.", "COLUMN")] = None,
    bands: Bands = None,
    output: Output = None,
    report: Annotated[Path | None, option("Write an HTML page with plots.", "FILE")] = None,
) -> None:
    """Show frequency, severity and loss ratio by level: of every other column, unless --by."""
    check_outputs([source.file], output, report)
    book = read(source)
    totals = {"exposure": exposure, "claims": claims, "amount": amount, "premium": premium}
    taken = {folded(name) for name in totals.values() if name is not None}
    tables = {}
    for name in by or [name for name in book.columns if folded(name) not in taken]:
        columns, cuts = grouping(book, name, bands)
        tables[name] = jaxcred.one_way(book, columns, bands=cuts, **totals)
        show_levels(f"By {plain(name)}", tables[name])
    if not tables:
        raise JaxcredError("The file has no other column to explore by.")
    write(stacked(tables), output)
    if report is not None:
        from jaxcred.plots.report import write_one_ways

        with progress("Drawing"):
            write_one_ways(tables, report, source.file.name if source.file else "")
        say(f"Wrote the report to {file_name(report)}.")


def grouping(book: pd.DataFrame, by: str, bands: str | None) -> tuple[list[str], dict[str, Any]]:
    """The columns of one --by, and the bands of its numbers. Many get ten unless told otherwise."""
    names = [by] if by in book else [name.strip() for name in by.split(":")]
    cuts: Any = None
    if bands is not None:
        try:
            cuts = int(bands) if bands.isdecimal() else [float(x) for x in bands.split(",") if x]
        except ValueError:
            raise JaxcredError(
                f"--bands takes a count, or edges such as 25,40,65, not {quoted(bands)}."
            ) from None
    numeric = {name: values for name in names if is_numeric(values := column(book, name))}
    return names, {
        name: _USUAL_BANDS if cuts is None else cuts
        for name, values in numeric.items()
        if values.dtype.kind != "b" and (cuts is not None or values.nunique() > _SHOWN)
    }


def show_levels(title: str, table: pd.DataFrame) -> None:
    if len(table) > _SHOWN:
        title, table = f"{title}, largest first", table.sort_values("policies", ascending=False)
    show(title, formatted(table), _SHOWN)


def stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One table as it is, or several under the columns `factor` and `level`."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    from jaxcred.tariffs.table import level_names

    flat = {k: t.set_axis(pd.Index(level_names(t.index), object)) for k, t in tables.items()}
    return pd.concat(flat, names=["factor", "level"])
