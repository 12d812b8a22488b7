"""`jaxcred update`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcred.cli.fitting import label_columns
from jaxcred.cli.options import Output, Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.results.loading import load
from jaxcred.runtime.progress import progress


def update(
    saved: Annotated[Path, typer.Argument(help="A saved fit with groups.", metavar="FIT")],
    source: Source,
    period: Annotated[str | None, option("Warn of periods that the fit has.", "COLUMN")] = None,
    missing: Annotated[str, option("raise (the default), or drop incomplete rows.", "NAME")] = (
        "raise"
    ),
    group: Annotated[str | None, option("Whose premiums, if there is a choice.", "COLUMN")] = None,
    explain: Annotated[
        list[str] | None, option("Give an account of this group. May repeat.", "LEVEL")
    ] = None,
    output: Output = None,
    save: Annotated[Path | None, option("Save the updated fit, under a new name.", "FILE")] = None,
) -> None:
    """Add a file's new experience to a saved fit, whose parameters stay, and give the premiums."""
    check_outputs([saved, source.file], output, save)
    earlier = load(saved)
    add_rows = earlier.update  # a kind of fit that has none is refused before the file is read
    table = read(source, label_columns(earlier))
    with progress("Updating"):
        later = add_rows(table, period=period, missing=missing)
        premiums = later.premiums(group)
    accounts = [later.explain(level, group) for level in explain or ()]
    say(later.summary())
    # The classical summaries list the premiums themselves.
    if later.kind not in ("buhlmann_straub", "jewell"):
        show("Premiums", premiums)
    for account in accounts:
        say(f"\n{account}")
    write(premiums, output, "premiums")
    if save is not None:
        later.save(save)
        say(f"Saved the fit to {file_name(save)}.")
