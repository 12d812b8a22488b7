"""`jaxcred tariff`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxcred
from jaxcred.cli.complements import parse_bases, parse_constraints
from jaxcred.cli.fitting import label_columns
from jaxcred.cli.models import Typed, open_models
from jaxcred.cli.options import Source, Where, option
from jaxcred.cli.output import check_outputs, say
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError, quoted
from jaxcred.tariffs.amounts import amount_named


def tariff(
    typed: Typed,
    frequency: Annotated[
        Path,
        typer.Argument(help="A fit from rate --save, or a tariff to change.", metavar="FREQUENCY"),
    ],
    severity: Annotated[
        Path | None,
        typer.Argument(
            help="A fit of the average claim.", metavar="[SEVERITY]", show_default=False
        ),
    ] = None,
    base: Annotated[list[str] | None, option("A base level. May repeat.", "FACTOR=LEVEL")] = None,
    constraint: Annotated[
        list[str] | None,
        option("Such as age=decreasing, beside the fits' own. May repeat.", "TEXT"),
    ] = None,
    edit: Annotated[
        list[str] | None, option("Set a relativity. May repeat.", "FACTOR=LEVEL=VALUE")
    ] = None,
    decimals: Annotated[
        int | None, typer.Option("--round", help="Round the relativities.", metavar="DECIMALS")
    ] = None,
    total: Annotated[float | None, option("What the policies must collect.", "AMOUNT")] = None,
    data: Annotated[
        Path | None, option("The policies, for --total or for the severity's own columns.", "FILE")
    ] = None,
    validate: Annotated[Path | None, option("Check the tariff on these rows.", "FILE")] = None,
    observed: Annotated[str | None, option("Their claims, for the check.", "COLUMN")] = None,
    where: Where = None,
    output: Annotated[
        Path | None, option("Write the tariff: .xlsx, .csv and so on.", "FILE")
    ] = None,
    save: Annotated[Path | None, option("Save the tariff, for jaxcred predict.", "FILE")] = None,
    report: Annotated[Path | None, option("Write an HTML page with plots.", "FILE")] = None,
) -> None:
    """Turn saved fits of frequency and severity into a tariff, or change a tariff."""
    check_outputs([frequency, severity, data, validate], output, save, report)
    if observed is not None and validate is None:
        raise JaxcredError("--observed names a column of the file that --validate gives: add that.")
    if where is not None and data is None and validate is None:
        raise JaxcredError("--where chooses among the rows of --data or --validate: add one.")
    edits, bases = _edits(edit or []), parse_bases(base or [])
    constraints = parse_constraints(constraint or []) or None
    fits = open_models([path for path in (frequency, severity) if path is not None], typed)
    labels = [name for fit in fits for name in label_columns(fit)]
    table = None if data is None else read(Source(data, where), labels)
    is_made = fits[0].kind == "tariff"
    if is_made and (severity or bases):
        raise JaxcredError("A tariff has its severity and its base levels already: give neither.")
    if is_made and constraints:
        raise JaxcredError(
            "--constraint needs the fits' rows: give the fits, and not their tariff."
        )
    is_changed = is_made or bool(edits) or decimals is not None
    if is_changed and total is not None and table is None:
        raise JaxcredError("To collect a total after a change, give the policies with --data.")
    with progress("Tabulating"):
        options = {"base": bases, "total": None if is_changed else total, "data": table}
        options |= {"constraints": constraints}
        made = fits[0] if is_made else jaxcred.tariff(*fits, **options)  # type: ignore[arg-type]
        made = made.edit(edits) if edits else made
        made = made if decimals is None else made.round(decimals)
        made = made.rebalance(table, total) if is_changed and total is not None else made
        summary = made.summary()
    check = None
    if validate is not None:
        check = jaxcred.validate(made, read(Source(validate, where), labels), observed=observed)
    say(summary + ("" if check is None else f"\n\n{check.summary()}") + "\n")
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


def _edits(entries: list[str]) -> dict[str, Any]:
    edits: dict[str, Any] = {}
    for entry in entries:
        name, _, value = entry.rpartition("=")
        factor, sign, level = (part.strip() for part in name.partition("="))
        try:
            number = float(value)
        except ValueError:
            factor = ""
        if not factor or not (sign or amount_named(factor)) or (sign and factor == "base rate"):
            raise JaxcredError(
                "--edit needs a factor, a level and a relativity, as in usage=taxi=1.4, or 'base "
                f"rate=120', not {quoted(entry)}."
            )
        edits[factor] = edits.get(factor, {}) | {level: number} if sign else number
    return edits
