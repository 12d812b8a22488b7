"""`jaxcred compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxcred
from jaxcred.cli.explore import Bands, By, grouping, show_levels
from jaxcred.cli.fitting import label_columns
from jaxcred.cli.models import Typed, open_models
from jaxcred.cli.options import Source, option
from jaxcred.cli.output import add_columns, check_outputs, say, write
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import plain

_FILE_ENDINGS = {".fit", ".tariff", ".xlsx", ".xls", ".ods", ".csv", ".tsv", ".txt", ".parquet"}


def _side(metavar: str) -> Any:
    return typer.Argument(help="A fit, a tariff, or a column of premiums.", metavar=metavar)


def compare(
    new: Annotated[str, _side("NEW")],
    current: Annotated[str, _side("CURRENT")],
    source: Source,
    typed: Typed,
    observed: Annotated[str | None, option("The claims, for the double lift.", "COLUMN")] = None,
    cap: Annotated[
        tuple[float, float] | None, option("Limit each change, such as -0.1 0.15.", "LOW HIGH")
    ] = None,
    by: By = None,
    bands: Bands = None,
    output: Annotated[Path | None, option("Write each policy's premiums.", "FILE")] = None,
    report: Annotated[Path | None, option("Write an HTML page with plots.", "FILE")] = None,
) -> None:
    """Show who pays more under a new tariff than under the current one."""
    files = [side for side in (new, current) if _is_file(side)]
    check_outputs([*map(Path, files), source.file], output, report)
    models = dict(zip(files, open_models([*map(Path, files)], typed), strict=True))
    book = read(source, [name for model in models.values() for name in label_columns(model)])
    sides = models.get(new, new), models.get(current, current)
    review = jaxcred.compare(*sides, book, observed=observed, cap=cap)
    say(review.summary())
    for name in by or []:
        table = review.by(*grouping(book, name, bands))
        show_levels(f"By {plain(name)}", table.filter(regex="policies|^current$|^new$|change"))
    if report is not None:
        with progress("Drawing"):
            jaxcred.plots.write_report(review, report)
        say(f"\nWrote the report to {file_name(report)}.")
    columns = [review.current, review.new, review.change, *[review.premiums] * (cap is not None)]
    write(add_columns(book, {str(values.name): values for values in columns}), output, "policies")


def _is_file(side: str) -> bool:
    return Path(side).expanduser().is_file() or Path(side).suffix.lower() in _FILE_ENDINGS
