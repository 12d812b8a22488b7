"""What a user is told of the parameters that are at a limit."""

from collections.abc import Sequence

import numpy as np

from jaxcred.engine import (
    INFINITE,
    UNKNOWN,
    Limit,
    flat_coefficients,
    least_correlation,
)
from jaxcred.fitted.estimates import Estimates
from jaxcred.fitted.identification import Prepared
from jaxcred.likelihoods.families import NEGATIVE_BINOMIAL, PARETO, is_kind
from jaxcred.likelihoods.family import Family
from jaxcred.tables.errors import listing, quoted, warn
from jaxcred.tables.notes import Note, with_code
from jaxcred.terms.term import RandomTerm

_HELD = "The other standard errors are those of the model at that limit."
_NO_MEAN = 1.001  # a Pareto's shape


def is_poisson_in_the_limit(family: Family, estimates: Estimates) -> bool:
    estimated = is_kind(family, NEGATIVE_BINOMIAL) and "shape" in estimates.extra_bse
    return estimated and estimates.extra["shape"] > INFINITE


def name_limits(
    family: Family,
    factors: Sequence[RandomTerm],
    prepared: Prepared,
    estimates: Estimates,
    limits: Sequence[Limit],
) -> list[str]:
    """The notes. Each parameter's error becomes NaN, which marks it in a saved fit too."""
    if not estimates.converged:
        return [_unfinished_note(limit) for limit in limits if limit.term is None]
    notes: list[str] = []
    for limit in {(each.parameter.name, each.term): each for each in limits}.values():
        name = limit.parameter.name
        if limit.term is not None:
            factor = factors[limit.term]
            estimates.extra_bse[f"{factor.name}: {name}"] = np.nan
            notes.append(_term_note(factor, limit))
        elif limit.free is None:
            estimates.extra_bse[name] = np.nan
            notes.append(_family_note(family, estimates, limit))
    estimated = is_kind(family.innermost, PARETO) and "shape" in estimates.extra_bse
    if estimated and estimates.extra["shape"] < _NO_MEAN:
        text = (
            "The shape has run down to 1: claims with such a tail have no mean, so do not use the "
            "intercept or the premiums. Cap the claims."
        )
        notes.append(Note("no_mean", text))
        warn(notes[-1])
    if names := _undetermined(family, estimates):
        text = (
            f"The data do not determine the family's {listing(names)}, so the other estimates may "
            "mislead. Check that the density totals one over the responses as they are coded, that "
            "no term (such as the intercept) does the same job, and that a parameter without "
            "bounds is in units that keep its standard error below 1,000."
        )
        notes.append(Note("undetermined_parameter", text))
        warn(notes[-1])
    return notes + _formula_notes(family, prepared, estimates)


def _undetermined(family: Family, estimates: Estimates) -> list[str]:
    """The parameters without bounds that have run off, or along which the likelihood is flat."""
    names = [parameter.name for parameter in family.parameters if parameter.has_no_bounds]
    return [name for name in names if not estimates.extra_bse.get(name, 0.0) < UNKNOWN]


def _shown(end: float) -> str:
    return f"{end:g}".replace("inf", "infinity")


def _unfinished_note(limit: Limit) -> Note:
    text = (
        f"The {limit.parameter.name} was running to its limit, {_shown(limit.end)}, when the "
        "search stopped: fix it, or use the family that the limit gives."
    )
    return Note("parameter_at_limit", text)


def _family_note(family: Family, estimates: Estimates, limit: Limit) -> Note:
    name, meaning = limit.parameter.name, ""
    if is_poisson_in_the_limit(family, estimates):
        meaning = (
            ': the counts vary no more than a Poisson\'s, so this fit is that of family="poisson"'
        )
    elif name == family.dispersion and limit.side < 0:
        name = f"scale (the {name}, or residual variance)"
        meaning = (
            ": the effects pass through every row. If the rows do hold noise, the intervals for "
            "their true means are too narrow"
        )
    elif name == "zero" and family.zeros and limit.side < 0:
        name, meaning = "chance of an added zero", f": {family.zeros.inner.name} has zeros enough"
    elif name == "shape" and is_kind(family.innermost, NEGATIVE_BINOMIAL) and limit.side < 0:
        meaning = (
            ": the positive counts follow a logarithmic series. The intercept falls with the shape "
            "and means nothing alone, but the predictions stand"
        )
    text = f"The {name} has run to {_shown(limit.end)}, its limit{meaning}. {_HELD}"
    return Note("parameter_at_limit", text)


def _term_note(factor: RandomTerm, limit: Limit) -> Note:
    subject = f"The {limit.parameter.name} of {quoted(factor.name)} is at its limit"
    if limit.is_confounded:
        least = least_correlation(factor, limit.value)
        text = (
            f"{subject}: its effects look like a plain trend, whose level cannot be told from the "
            f"intercept. So it is held where the farthest effects have a correlation of "
            f"{least:.2f}, and the standard errors are those of that model. Add the term's "
            "columns to the formula as fixed terms."
        )
        return Note("correlation_at_limit", text)
    meaning = ""
    if limit.value is not None and limit.value.size:
        least = least_correlation(factor, limit.value)
        if least > 0.999 and factor.columns:
            meaning = ": its effects move as one, so an ordinary random intercept would fit as well"
        elif abs(least) < 0.001 and limit.end == 0:
            meaning = ": its effects are unrelated, so none borrows from its neighbours"
    return Note("correlation_at_limit", f"{subject}, {_shown(limit.end)}{meaning}. {_HELD}")


def _formula_notes(family: Family, prepared: Prepared, estimates: Estimates) -> list[str]:
    """Names the coefficients of a parameter's formula that take some rows to its limit."""
    notes: list[str] = []
    for (name, coefficients), (design, _) in zip(
        prepared.parts.items(), prepared.linked, strict=True
    ):
        part = estimates.parts[name]
        flat = flat_coefficients(design, coefficients.solved_covariance(part["cov"]))
        if flat.any() and not (name == "zero" and with_code(prepared.notes, "separation")):
            names = listing(
                (coefficients.names[i] for i in np.sort(coefficients.order[flat])), limit=20
            )
            text = (
                f"The formula of {quoted(name)} takes some rows to its limit, so the estimates and "
                f"errors of {names} mean nothing. {_HELD}"
            )
            if name == family.dispersion:
                text += " The intervals for those rows' true means are too narrow."
            notes.append(Note("parameter_at_limit", text))
    return notes
