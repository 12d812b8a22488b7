"""`jaxcred predict`."""

import inspect
from pathlib import Path
from typing import Annotated

import typer

from jaxcred.cli.fitting import label_columns
from jaxcred.cli.options import Output, Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.results.loading import load
from jaxcred.tables.errors import JaxcredError


def predict(
    saved: Annotated[Path, typer.Argument(help="A saved fit or tariff.", metavar="FIT")],
    source: Source,
    random: Annotated[
        str | None,
        option("mean (the default), mode, or none for the collective's prediction.", "NAME"),
    ] = None,
    output: Output = None,
) -> None:
    """Predict each row of a file with a saved fit or tariff, and add that as a column."""
    check_outputs([saved, source.file], output)
    result = load(saved)
    if not hasattr(result, "predict"):
        raise JaxcredError(
            f"{file_name(saved)} is a fit of the kind '{result.kind}', which predicts no rows: "
            "open it with jaxcred.load."
        )
    if random is not None and "random" not in inspect.signature(result.predict).parameters:
        raise JaxcredError("This kind of fit has one prediction only: leave out --random.")
    table = read(source, label_columns(result))
    predictions = result.predict(table, **({} if random is None else {"random": random}))
    name = "prediction"
    while name in table:
        name = f"new_{name}"
    table[name] = predictions.to_numpy()
    say(f"Predicted {len(table):,} rows, with a total of {table[name].sum():,.8g}.")
    show("Predictions", table[[name]].rename_axis("row"))
    write(table, output, "predictions")
