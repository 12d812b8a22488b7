"""`jaxcred tariff`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxcred
from jaxcred.cli.fitting import label_columns
from jaxcred.cli.options import Source, option
from jaxcred.cli.output import check_outputs, say
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.results.loading import load
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError, quoted


def tariff(
    frequency: Annotated[
        Path, typer.Argument(help="A fit from jaxcred rate --save.", metavar="FREQUENCY")
    ],
    severity: Annotated[
        Path | None,
        typer.Argument(
            help="A fit of the average claim.", metavar="[SEVERITY]", show_default=False
        ),
    ] = None,
    base: Annotated[list[str] | None, option("A base level. May repeat.", "FACTOR=LEVEL")] = None,
    total: Annotated[float | None, option("What the fitted rows must collect.", "AMOUNT")] = None,
    data: Annotated[
        Path | None, option("The frequency's table, if only the severity uses a column.", "FILE")
    ] = None,
    validate: Annotated[Path | None, option("Check the tariff on these rows.", "FILE")] = None,
    observed: Annotated[str | None, option("Their claims, for the check.", "COLUMN")] = None,
    output: Annotated[
        Path | None, option("Write the tariff: .xlsx, .csv and so on.", "FILE")
    ] = None,
    save: Annotated[Path | None, option("Save the tariff, for jaxcred predict.", "FILE")] = None,
    report: Annotated[Path | None, option("Write an HTML page with plots.", "FILE")] = None,
) -> None:
    """Turn saved fits of frequency and severity into a base rate and relativities."""
    check_outputs([frequency, severity, data, validate], output, save, report)
    if observed is not None and validate is None:
        raise JaxcredError("--observed names a column of the file that --validate gives: add that.")
    bases = {}
    for entry in base or []:
        factor, sign, level = entry.partition("=")
        if not sign:
            raise JaxcredError(
                f"--base needs a factor and its level, as in usage=private, not {quoted(entry)}."
            )
        bases[factor.strip()] = level.strip()
    fits = [load(path) for path in (frequency, severity) if path is not None]
    labels = [name for fit in fits for name in label_columns(fit)]
    table = None if data is None else read(Source(data), labels)
    with progress("Tabulating"):
        made = jaxcred.tariff(*fits, base=bases, total=total, data=table)
    check = None
    if validate is not None:
        check = jaxcred.validate(made, read(Source(validate), labels), observed=observed)
    say(made.summary() + ("" if check is None else f"\n\n{check.summary()}") + "\n")
    if output is not None:
        made.write(output)
        say(f"Wrote the tariff to {file_name(output)}.")
    if save is not None:
        made.save(save)
        say(f"Saved the tariff to {file_name(save)}.")
    if report is not None:
        with progress("Drawing"):
            jaxcred.plots.write_report(made, report, validation=check or False)
        say(f"Wrote the report to {file_name(report)}.")
