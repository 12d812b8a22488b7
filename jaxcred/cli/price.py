"""`jaxcred price`."""

from typing import Annotated, Any

from jaxcred.cli.fitting import fit
from jaxcred.cli.options import Model, Output, Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError, choose

# Assumptions for the simulated portfolio, whose response is a number of claims.
_BUILT_IN = {"sensitivity": 0.004, "severity": 2000.0}


def _keeping(help: str, metavar: str | None = "NUMBER") -> Any:
    return option(help, metavar, "Who renews")


def _aiming(help: str) -> Any:
    return option(help, "NUMBER", "What to aim for")


def price(
    source: Source,
    model: Model,
    sensitivity: Annotated[float | None, _keeping("How fast renewal falls with the gap.")] = None,
    base: Annotated[float, _keeping("The share kept at a gap of 0; 0.9 by default.")] = 0.9,
    own_weight: Annotated[float, _keeping("Customers' trust in their own claims, 0 to 1.")] = 0.0,
    form: Annotated[str, _keeping("exponential (the default), logistic or linear.", "NAME")] = (
        "exponential"
    ),
    relative: Annotated[bool, _keeping("The gap is price / anticipated claims - 1.", None)] = False,
    severity: Annotated[float | None, _keeping("A claim's cost, for a model of counts.")] = None,
    volume_value: Annotated[float, _aiming("The worth of a unit of business kept.")] = 0.0,
    min_gain: Annotated[float | None, _aiming("The least total expected gain.")] = None,
    min_business: Annotated[float | None, _aiming("The least share of business kept.")] = None,
    group: Annotated[str | None, option("The grouping factor to price.", "NAME")] = None,
    output: Output = None,
) -> None:
    """Find each group's best price, given that customers leave when it is too high."""
    from jaxcred.applications.pricing import portfolio, renewals

    choose("form", form, renewals.FORMS)
    if sensitivity is None:
        if source.file is not None or model.formula is not None or relative:
            raise JaxcredError(
                "Give --sensitivity: 0.01 means that each unit of money added to the price loses "
                "about 1% of the business."
            )
        sensitivity = _BUILT_IN["sensitivity"]
        severity = _BUILT_IN["severity"] if severity is None else severity
    check_outputs([source.file], output)
    result, _ = fit(source, model)
    with progress("Pricing"):
        table = portfolio.price(
            result,
            renewals.FORMS[form](base, sensitivity, own_weight, relative=relative),
            group=group,
            severity=1.0 if severity is None else severity,
            volume_value=volume_value,
            min_gain=min_gain,
            min_business=min_business,
        )
    money = "" if severity is None else f"; a claim costs {severity:g}"
    say(
        f"Persistency: {form}, with base {base:g}, sensitivity {sensitivity:g} and own weight "
        f"{own_weight:g}{money}.\nThe expected gain is {table.attrs['gain']:,.6g}, with "
        f"{table.attrs['business']:.2%} of the business kept, at a volume value of "
        f"{table.attrs['volume_value']:.6g}."
    )
    show("Prices, for each unit of weight", table)
    write(table, output, "prices")
