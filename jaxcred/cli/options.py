"""Options that several commands share.

A command is a plain function. A parameter annotated with a dataclass, such as `source: Source`,
stands for all of that class's fields as options.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def option(help: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def _reading(help: str, metavar: str) -> Any:
    return option(help, metavar, "Reading the file (found from its content unless given)")


Output = Annotated[
    Path | None, option("Write the whole table: .csv, .tsv, .csv.gz, .xlsx or .parquet.", "FILE")
]
Where = Annotated[
    str | None, option("Keep only these rows, such as 'claims > 0 & amount > 0'.", "CONDITION")
]


@dataclasses.dataclass
class Source:
    """A table's file, and how to read it."""

    file: Annotated[
        Path | None,
        typer.Argument(help="A table: CSV, Excel, Parquet, R, SAS or Stata.", show_default=False),
    ] = None
    where: Where = None
    sheet: Annotated[
        str | None, _reading("The workbook's sheet, or the table in an R file.", "NAME")
    ] = None
    encoding: Annotated[str | None, _reading("Such as utf-8 or cp1252.", "NAME")] = None
    separator: Annotated[str | None, _reading("Between cells, such as ';' or tab.", "MARK")] = None
    decimal: Annotated[str | None, _reading("The decimal mark, '.' or ','.", "MARK")] = None
    skip_rows: Annotated[int | None, _reading("Rows above the column names.", "COUNT")] = None
    text: Annotated[list[str] | None, _reading("Keep as labels. May repeat.", "COLUMN")] = None


@dataclasses.dataclass
class Model:
    """What to fit."""

    formula: Annotated[str | None, option("Such as 'claims ~ age + (1 | region)'.", "TEXT")] = None
    family: Annotated[
        str | None, option("Such as poisson, gamma, tweedie or 'zero_inflated(poisson)'.", "NAME")
    ] = None
    part: Annotated[
        list[str] | None, option("A parameter's formula, such as 'zero ~ age'. May repeat.", "TEXT")
    ] = None
    borders: Annotated[
        list[str] | None,
        option(
            "A file with two columns of neighbouring areas, for mrf(…). Also NAME=FILE.", "FILE"
        ),
    ] = None
    link: Annotated[str | None, option("Such as log, logit or identity.", "NAME")] = None
    exposure: Annotated[str | None, option("Multiplies the mean. Also 'days / 365'.", "COLUMN")] = (
        None
    )
    offset: Annotated[str | None, option("Adds to the linear predictor.", "COLUMN")] = None
    weights: Annotated[str | None, option("Prior weights, or binomial trials.", "COLUMN")] = None
    complement: Annotated[
        str | None, option("The current rates: a column, or a tariff's or a fit's file.", "NAME")
    ] = None
    constraint: Annotated[
        list[str] | None,
        option("Such as age=decreasing or 'usage\\[taxi]=1.0:1.5'. May repeat.", "TEXT"),
    ] = None
    model: Annotated[
        str | None,
        option(
            "hglm, glmm, glm or buhlmann-straub. The default is hglm if a formula has a "
            "random term, and otherwise glm.",
            "NAME",
        ),
    ] = None
    method: Annotated[
        str | None,
        option(
            "glmm: laplace, quadrature or pseudo. hglm: marginal, h, eql or moments. "
            "buhlmann-straub: unbiased or iterative.",
            "NAME",
        ),
    ] = None
    device: Annotated[str | None, option("Where JAX fits it, such as gpu or gpu:1.", "NAME")] = None
    missing: Annotated[str, option("raise (the default), or drop incomplete rows.", "NAME")] = (
        "raise"
    )
    period: Annotated[str | None, option("Kept in a saved fit, for jaxcred update.", "COLUMN")] = (
        None
    )


def flatten(command: Callable[..., None]) -> Callable[..., None]:
    """The command with each dataclass parameter spread into its fields, as typer needs them."""
    own = inspect.signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    parameters = [
        part.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in own.items()
        for part in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        )
    ]

    @functools.wraps(command)
    def flat(**given: Any) -> None:
        built = {
            name: group(
                **{field.name: given.pop(field.name) for field in dataclasses.fields(group)}
            )
            for name, group in groups.items()
        }
        command(**built, **given)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
