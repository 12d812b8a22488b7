"""`jaxcred rate`."""

from pathlib import Path
from typing import Annotated

from jaxcred.cli.complements import complement_file
from jaxcred.cli.fitting import fit
from jaxcred.cli.options import Model, Output, Source, option
from jaxcred.cli.output import check_outputs, say, show, write
from jaxcred.files.unpack import file_name
from jaxcred.regression.result import RegressionResult
from jaxcred.results.confidence import normal_quantile
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError


def rate(
    source: Source,
    model: Model,
    group: Annotated[str | None, option("Whose premiums, if there is a choice.", "COLUMN")] = None,
    base: Annotated[
        list[str] | None,
        option("What a relativity is measured against. May repeat.", "FACTOR=LEVEL"),
    ] = None,
    output: Output = None,
    save: Annotated[Path | None, option("Save the fit, for jaxcred predict.", "FILE")] = None,
    report: Annotated[Path | None, option("Write an HTML page with plots.", "FILE")] = None,
    validate: Annotated[bool, option("Cross-validate for the report: five more fits.")] = True,
    alpha: Annotated[float | None, option("Add intervals: 0.05 gives 95% ones.", "CHANCE")] = None,
) -> None:
    """Fit a model and give each group's premium. Without a file, rate a simulated portfolio."""
    check_outputs([source.file, complement_file(model.complement)], output, save, report)
    if alpha is not None:
        normal_quantile(alpha)
    result, _ = fit(source, model, base=base)
    premiums = result.premiums(group, alpha if result.converged else None)
    say(result.summary())
    if not result.converged:
        raise JaxcredError(
            "The fit did not converge, so no premiums are given: simplify the model, or try "
            "another link or family."
        )
    # The classical summary lists the premiums itself, but not their intervals.
    if isinstance(result, RegressionResult) or alpha is not None:
        show("Premiums", premiums)
    write(premiums, output, "premiums")
    if save is not None:
        result.save(save)
        say(f"Saved the fit to {file_name(save)}.")
    if report is not None:
        from jaxcred.plots.report import write_report

        title = source.file.name if source.file else "A simulated motor portfolio"
        with progress("Drawing"):
            write_report(result, report, group=group, title=title, validation=validate)
        say(f"Wrote the report to {file_name(report)}.")
