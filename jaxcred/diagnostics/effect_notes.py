"""A mixed fit's estimated effects, and what a user should know about their variances."""

import numpy as np

from jaxcred.engine import Model
from jaxcred.fitted.estimates import Effects
from jaxcred.likelihoods import laws
from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables.errors import quoted
from jaxcred.tables.notes import Note
from jaxcred.terms.term import RandomTerm

# Past this share of levels without a claim, Laplace is off by half: see docs/choosing.md.
_SPARSE = 0.75
# An inverse gamma's shape is 1 + 1 / variance, and at shape 1 it has no mean.
_HEAVY = 5.0
_WIDE = 2.0  # a standard deviation on the scale of a parameter's link


def heavy_tail_notes(model: Model, factors: list[RandomTerm], fit: Effects) -> list[str]:
    parts = zip(factors, model.terms, fit.bases, fit.triangles, strict=True)
    return [
        Note(
            "no_mean",
            f"The levels of {quoted(factor.name)} differ so much that an inverse gamma law has "
            "hardly any mean, so do not use the intercept, the collective's premium or that of a "
            "thin or new "
            'level: use random="normal".',
        )
        for factor, term, basis, triangle in parts
        if term.law == laws.INVERSE_GAMMA and (basis * triangle).item() ** 2 > _HEAVY
    ]


def sparse_notes(
    model: Model, table: ModelData, factors: list[RandomTerm], fit: Effects
) -> list[str]:
    """Where most levels have no claim, Laplace's method can overstate a variance many times.

    The same holds at a response's upper end, and where the levels are split between the two ends.
    """
    if model.method != "laplace" or model.terms[0].law != laws.NORMAL:
        return []
    y, (low, high, _) = table.sample.measures.y, model.family.support
    notes: list[str] = []
    parts = zip(factors, model.terms, fit.bases, fit.triangles, strict=True)
    for factor, term, basis, triangle in parts:
        plain = factor.is_intercept and not (term.held or term.predictor)
        if not (plain and (basis * triangle).item() ** 2 > 1):
            continue
        codes = factor.levels.codes[table.live]
        levels = np.unique(codes)
        at_low, at_high = (~np.isin(levels, codes[inside]) for inside in (y > low, y < high))
        too_high = "overstates the variance"
        for at_end, what, harm, remedy in (
            (
                at_low,
                "no claim",
                f"{too_high} and the collective's premium",
                ", or gamma effects in hglm",
            ),
            (at_high, "only successes", too_high, ""),
            (at_low | at_high, "only failures or only successes", "misjudges the variance", ""),
        ):
            share = at_end.mean()
            if share > _SPARSE:
                notes.append(
                    Note(
                        "sparse_levels",
                        f"{share:.0%} of the levels of {quoted(factor.name)} have {what}, and "
                        f"there Laplace's method {harm}: use "
                        f'method="quadrature"{remedy}.',
                    )
                )
                break
    return notes


def breakdown_notes(factors: list[RandomTerm], effects: Effects) -> list[str]:
    """For a fit that did not converge.

    A family's parameter levels off towards its limit, so a widely spread effect in its formula can
    have a flat peak. There log det H runs to −∞, and Laplace's approximation has no maximum.
    """
    return [
        Note(
            "laplace_breakdown",
            f"The levels of {quoted(factor.name)} differ so much that some run to the parameter's "
            "limit, where Laplace's method breaks down: make that a fixed factor, or give the mean "
            "the same term, since levels that differ in their mean look overdispersed.",
        )
        for factor, basis, triangle in zip(factors, effects.bases, effects.triangles, strict=True)
        if factor.predictor and abs(basis @ triangle).max() > _WIDE
    ]


def singular_notes(factors: list[RandomTerm], effects: Effects) -> list[str]:
    notes: list[str] = []
    for factor, held, triangle in zip(factors, effects.held, effects.triangles, strict=True):
        if held or np.diag(triangle).all():
            continue
        if what := factor.singularity(triangle):
            notes.append(Note("singular", f"Singular fit: {quoted(factor.name)} has {what}."))
    return notes
