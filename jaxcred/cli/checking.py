"""`jaxcred validate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxcred
from jaxcred.cli.fitting import label_columns
from jaxcred.cli.models import Typed, open_models
from jaxcred.cli.options import Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError, plain


def _folding(help: str, metavar: str) -> Any:
    return option(help, metavar, "Cross-validation (a file is then the one that was fitted)")


def validate(
    saved: Annotated[
        Path, typer.Argument(help="A saved fit, or a tariff in any form.", metavar="FIT")
    ],
    source: Source,
    typed: Typed,
    against: Annotated[list[Path] | None, option("Compare another. May repeat.", "FIT")] = None,
    observed: Annotated[str | None, option("What happened, if not the response.", "COLUMN")] = None,
    weights: Annotated[str | None, option("Weights, if not the fit's own.", "COLUMN")] = None,
    family: Annotated[str | None, option("Whose deviance, if not the fit's own.", "NAME")] = None,
    missing: Annotated[str, option("raise (the default), or drop.", "NAME")] = "raise",
    table: Annotated[
        str | None, option("Show actual against expected by this column.", "COLUMN")
    ] = None,
    folds: Annotated[int | None, _folding("How many; 5 by default.", "COUNT")] = None,
    by: Annotated[str | None, _folding("Keep each of these groups in one fold.", "COLUMN")] = None,
    time: Annotated[str | None, _folding("Predict periods from earlier ones.", "COLUMN")] = None,
    seed: Annotated[int, _folding("Of the random folds; 0 by default.", "NUMBER")] = 0,
    output: Annotated[
        Path | None, option("Write the lift, the --table or the comparison.", "FILE")
    ] = None,
    report: Annotated[Path | None, option("Write an HTML page with plots.", "FILE")] = None,
) -> None:
    """Check a saved fit or tariff on a file of unseen rows. Without a file, cross-validate it."""
    paths = [saved, *(against or [])]
    check_outputs([*paths, source.file], output, report)
    if against and (table or report):
        raise JaxcredError("--table and --report are for one model: leave out --against.")
    models = dict(zip(map(str, paths), open_models(paths, typed), strict=True))
    model = models if against else models[str(saved)]
    labels = [name for one in models.values() for name in label_columns(one)]
    if source.file is None and source.where is not None:
        raise JaxcredError("--where chooses among a file's rows: name the file.")
    rows = None if source.file is None else read(source, labels)
    given: dict[str, Any] = {
        "observed": observed,
        "weights": weights,
        "family": family,
        "missing": missing,
    }
    if rows is not None and (folds, by, time) == (None, None, None):
        check = jaxcred.validate(model, rows, **given)
    else:
        count = 5 if folds is None else folds
        check = jaxcred.cross_validate(
            model, count, by=by, time=time, seed=seed, data=rows, **given
        )
    if against:
        show("Models compared", check, len(check))
        write(check, output, "models")
        return
    found = check.lift if table is None else check.by(table)
    say(check.summary())
    if table is not None:
        show(f"Actual against expected by {plain(table)}", found, 30)
    write(found, output)
    if report is not None:
        with progress("Drawing"):
            jaxcred.plots.write_report(model, report, validation=check)
        say(f"Wrote the report to {file_name(report)}.")
