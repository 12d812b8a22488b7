"""`jaxcred price`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from jaxcred.cli.complements import complement_file
from jaxcred.cli.fitting import fit
from jaxcred.cli.options import Model, Output, Source, option
from jaxcred.cli.output import add_columns, check_outputs, say, show, write
from jaxcred.cli.reading import read
from jaxcred.files.unpack import file_name
from jaxcred.results.loading import load
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError, choose

# Assumptions for the simulated portfolio, whose response is a number of claims.
_BUILT_IN = {"sensitivity": 0.004, "severity": 2000.0}


def _keeping(help: str, metavar: str | None = "NUMBER") -> Any:
    return option(help, metavar, "Who renews")


def _aiming(help: str) -> Any:
    return option(help, "NUMBER", "What to aim for")


def _renewing(help: str, metavar: str = "COLUMN") -> Any:
    return option(help, metavar, "A table of renewals, in place of a model")


@dataclasses.dataclass
class Keeping:
    """The persistency function: given, estimated from the table, or saved."""

    sensitivity: Annotated[float | None, _keeping("How fast renewal falls with the gap.")] = None
    base: Annotated[float, _keeping("The share kept at a gap of 0; 0.9 by default.")] = 0.9
    own_weight: Annotated[float, _keeping("Customers' trust in their own claims, 0 to 1.")] = 0.0
    form: Annotated[str, _keeping("exponential (the default), logistic or linear.", "NAME")] = (
        "exponential"
    )
    relative: Annotated[bool, _keeping("The gap is a ratio less 1, not a difference.", None)] = (
        False
    )
    persistency: Annotated[Path | None, _keeping("A saved persistency_fit.", "FILE")] = None
    lapse: Annotated[str | None, _keeping("Who left, to estimate it from.", "COLUMN")] = None
    offered: Annotated[str | None, _keeping("The price that they were offered.", "COLUMN")] = None


@dataclasses.dataclass
class Renewing:
    """A table's columns, as `jaxcred.price` takes them."""

    cost: Annotated[str | None, _renewing("Each row's expected claims.")] = None
    current: Annotated[str | None, _renewing("Today's price.")] = None
    change: Annotated[
        tuple[float, float] | None, _renewing("Its bounds, such as -0.1 0.15.", "LOW HIGH")
    ] = None
    market: Annotated[str | None, _renewing("The price that customers compare with.")] = None
    size: Annotated[str | None, _renewing("The coming exposure; 1 by default.")] = None


def price(
    source: Source,
    model: Model,
    keeping: Keeping,
    renewing: Renewing,
    severity: Annotated[float | None, _keeping("A claim's cost, for a model of counts.")] = None,
    volume_value: Annotated[float, _aiming("The worth of a unit of business kept.")] = 0.0,
    min_gain: Annotated[float | None, _aiming("The least total expected gain.")] = None,
    min_business: Annotated[float | None, _aiming("The least share of business kept.")] = None,
    group: Annotated[str | None, option("The grouping factor to price.", "NAME")] = None,
    output: Output = None,
) -> None:
    """Find each group's or renewal's best price, given that customers leave when it is too high."""
    from jaxcred.pricing import portfolio

    by_row = renewing != Renewing()
    if by_row and (renewing.cost is None or model != Model()):
        raise JaxcredError(
            "A table of renewals is priced from its own columns: name each row's expected claims "
            "with --cost, and leave out the model's options."
        )
    is_built_in = source.file is None and model.formula is None and not keeping.relative
    if is_built_in and keeping.sensitivity is None and keeping.persistency is None:
        keeping = dataclasses.replace(keeping, sensitivity=_BUILT_IN["sensitivity"])
        severity = _BUILT_IN["severity"] if severity is None else severity
    _check_keeping(keeping, by_row)
    check_outputs([source.file, keeping.persistency, complement_file(model.complement)], output)
    priced = read(source) if by_row else fit(source, model)[0]
    keep, described = _persistency(keeping, priced, renewing.market or renewing.cost)
    with progress("Pricing"):
        table = portfolio.price(
            priced,
            keep,
            group=group,
            severity=1.0 if severity is None else severity,
            volume_value=volume_value,
            min_gain=min_gain,
            min_business=min_business,
            **dataclasses.asdict(renewing),
        )
    money = "" if severity is None else f"; a claim costs {severity:g}"
    say(
        f"Persistency: {described}{money}.\nThe expected gain is {table.attrs['gain']:,.6g}, with "
        f"{table.attrs['business']:.2%} of the business kept, at a volume value of "
        f"{table.attrs['volume_value']:.6g}."
    )
    show("Prices, for each unit of weight", table.rename_axis("row") if by_row else table)
    if by_row:
        added = table.drop(columns=["cost", "size", "current"], errors="ignore")
        table = add_columns(priced, dict(added.items()))
    write(table, output, "prices")


def _check_keeping(keeping: Keeping, by_row: bool) -> None:
    from jaxcred.pricing.renewals import FORMS

    choose("form", keeping.form, FORMS)
    ways = sum(x is not None for x in (keeping.sensitivity, keeping.persistency, keeping.lapse))
    if ways > 1:
        raise JaxcredError("Give only one of --sensitivity, --persistency and --lapse.")
    if not ways:
        raise JaxcredError(
            "Give --sensitivity: 0.01 means that each unit of money added to the price loses "
            "about 1% of the business. Or estimate it, with --lapse and --offered."
        )
    if (keeping.lapse or keeping.offered) and not (keeping.lapse and keeping.offered and by_row):
        raise JaxcredError("To estimate the persistency, give --lapse, --offered and --cost.")


def _persistency(keeping: Keeping, table: Any, anchor: Any) -> tuple[Any, str]:
    """The function, and how to describe it."""
    from jaxcred.pricing.renewals import FORMS, persistency_fit

    if keeping.sensitivity is not None:
        values = keeping.base, keeping.sensitivity, keeping.own_weight
        text = "{}, with base {:g}, sensitivity {:g} and own weight {:g}"
        keep = FORMS[keeping.form](*values, relative=keeping.relative)
        return keep, text.format(keeping.form, *values)
    if keeping.persistency is None:
        columns: dict[str, Any] = {"lapse": keeping.lapse, "price": keeping.offered}
        shape: dict[str, Any] = {"form": keeping.form, "relative": keeping.relative}
        estimate = persistency_fit(table, anchor=anchor, **columns, **shape)
    elif (estimate := load(keeping.persistency)).kind != "persistency":
        raise JaxcredError(
            f"{file_name(keeping.persistency)} is a fit of the kind '{estimate.kind}': "
            "--persistency takes a saved result of jaxcred.persistency_fit."
        )
    base, sensitivity = estimate.params.iloc[:2]
    return estimate, f"{estimate.form}, estimated at base {base:g} and sensitivity {sensitivity:g}"
