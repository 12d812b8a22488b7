"""`jaxcred predict`."""

import inspect
from pathlib import Path
from typing import Annotated

import typer

from jaxcred.cli.fitting import label_columns
from jaxcred.cli.models import Typed, open_models
from jaxcred.cli.options import Output, Source, option
from jaxcred.cli.output import add_columns, check_outputs, say, show, write
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.tables.errors import JaxcredError


def predict(
    saved: Annotated[
        Path, typer.Argument(help="A saved fit, or a tariff in any form.", metavar="FIT")
    ],
    source: Source,
    typed: Typed,
    random: Annotated[
        str | None,
        option("mean (the default), mode, or none for the collective's prediction.", "NAME"),
    ] = None,
    explain: Annotated[bool, option("Also give each of a tariff's multipliers.")] = False,
    output: Output = None,
) -> None:
    """Predict each row of a file with a saved fit or tariff, and add that as a column."""
    check_outputs([saved, source.file], output)
    (result,) = open_models([saved], typed)
    if not hasattr(result, "predict"):
        raise JaxcredError(
            f"{file_name(saved)} is a fit of the kind '{result.kind}', which predicts no rows: "
            "open it with jaxcred.load."
        )
    if random is not None and "random" not in inspect.signature(result.predict).parameters:
        raise JaxcredError("This kind of fit has one prediction only: leave out --random.")
    if explain and result.kind != "tariff":
        raise JaxcredError("--explain needs a tariff: make one with jaxcred tariff.")
    table = read(source, label_columns(result))
    predictions = result.predict(table, **({} if random is None else {"random": random}))
    columns = {"prediction": predictions.to_numpy()}
    if explain:
        columns = {f"× {name}": values for name, values in result.explain(table).items()} | columns
    added = slice(table.shape[1], None)
    table = add_columns(table, columns)
    say(f"Predicted {len(table):,} rows, with a total of {predictions.sum():,.8g}.")
    show("Predictions", table.iloc[:, added].rename_axis("row"))
    write(table, output, "predictions")
