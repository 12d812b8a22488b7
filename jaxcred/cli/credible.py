"""`jaxcred credible`."""

from typing import Annotated

from jaxcred.cli.complements import complement_file
from jaxcred.cli.fitting import fit
from jaxcred.cli.options import Model, Output, Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.inference.credible_cells import credibility_by_cell
from jaxcred.regression.result import RegressionResult
from jaxcred.results.confidence import check_fraction
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError, choose


def credible(
    source: Source,
    model: Model,
    tolerance: Annotated[float, option("The error allowed. 0.1, the default, is 10%.", "R")] = 0.1,
    confidence: Annotated[float, option("The probability required; 0.9 by default.", "P")] = 0.9,
    variance: Annotated[str, option("prediction (the default) or sum.", "NAME")] = "prediction",
    output: Output = None,
) -> None:
    """List the rating cells that are not yet fully credible, the least credible first."""
    check_fraction("tolerance", tolerance, 0.1)
    check_fraction("confidence", confidence, 0.9)
    choose("variance", variance, ("prediction", "sum"))
    check_outputs([source.file, complement_file(model.complement)], output)
    result, _ = fit(source, model, "claims ~ usage + area")
    if not isinstance(result, RegressionResult):
        raise JaxcredError("Full credibility needs a regression: use --model glm, glmm or hglm.")
    if not result.converged:
        raise JaxcredError(
            "The fit did not converge, so no cell can be judged: simplify the model, or try "
            "another link or family."
        )
    with progress("Judging"):
        cells = credibility_by_cell(result.description, tolerance, confidence, variance)
    short = cells[~cells["credible"]].drop(columns="credible")
    say(
        f"{len(short):,} of {len(cells):,} rating cells are not yet fully credible, that is "
        f"within {100 * tolerance:g}% of their true mean with probability {100 * confidence:g}%."
    )
    short = short.sort_values("probability", kind="stable", na_position="first")
    if len(short):
        show("Cells that are not yet credible", short, 20)
    write(short, output, "cells")
