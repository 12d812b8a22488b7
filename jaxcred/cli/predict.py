"""`jaxcred predict`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcred.cli.fitting import group_labels
from jaxcred.cli.options import Output, Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.cli.reading import read
from jaxcred.tables.errors import JaxcredError
from jaxcred.tables.files.unpack import file_name
from jaxcred.tables.regression.result import RegressionResult
from jaxcred.tables.saving import load


def predict(
    saved: Annotated[Path, typer.Argument(help="A fit from jaxcred rate --save.", metavar="FIT")],
    source: Source,
    random: Annotated[
        str | None,
        option("mean (the default), mode, or none for the collective's prediction.", "NAME"),
    ] = None,
    output: Output = None,
) -> None:
    """Predict each row of a file with a saved fit. The output is the table and its predictions."""
    check_outputs([saved, source.file], output)
    result = load(saved)
    if not hasattr(result, "predict"):
        raise JaxcredError(
            f"{file_name(saved)} is a fit of the kind '{result.kind}', which predicts no rows: "
            "open it with jaxcred.load."
        )
    if isinstance(result, RegressionResult):
        data = result._data
        was_text = [name for name, values in data.frame.items() if values.dtype == "category"]
        table = read(source, [*was_text, *group_labels(data.formula)])
        predictions = result.predict(table, random or "mean")
    elif random is None:
        table = read(source)
        predictions = result.predict(table)
    else:
        raise JaxcredError("--random is for a GLMM or HGLM: leave it out.")
    name = "prediction"
    while name in table:
        name = f"new_{name}"
    table[name] = predictions.to_numpy()
    say(f"Predicted {len(table):,} rows, with a total of {table[name].sum():,.8g}.")
    show("Predictions", table[[name]].rename_axis("row"))
    write(table, output, "predictions")
