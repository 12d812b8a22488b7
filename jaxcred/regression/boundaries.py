"""A family's own parameters that have run to the end of their range."""

from jaxcred.likelihoods.families import NEGATIVE_BINOMIAL, PARETO, is_kind
from jaxcred.likelihoods.family import Family
from jaxcred.regression.description import Estimates
from jaxcred.tables.errors import warn
from jaxcred.tables.notes import Note

_NO_SPREAD = 1e7  # a negative binomial's shape
_NO_MEAN = 1.001  # a Pareto's


def is_poisson_in_the_limit(family: Family, estimates: Estimates) -> bool:
    estimated = is_kind(family, NEGATIVE_BINOMIAL) and "shape" in estimates.extra_bse
    return estimated and estimates.extra["shape"] > _NO_SPREAD


def limit_notes(family: Family, estimates: Estimates) -> list[str]:
    """Warns too where the premiums mean nothing."""
    if is_poisson_in_the_limit(family, estimates):
        return [
            Note(
                "parameter_at_limit",
                "The shape has run to infinity: the counts vary no more than a Poisson's, so this "
                "fit "
                'is that of family="poisson".',
            )
        ]
    estimated = is_kind(family.innermost, PARETO) and "shape" in estimates.extra_bse
    if not (estimated and estimates.extra["shape"] < _NO_MEAN):
        return []
    note = Note(
        "parameter_at_limit",
        "The shape has run down to 1: claims with such a tail have no mean, so do not use the "
        "intercept or the premiums. Cap the claims.",
    )
    warn(note)
    return [note]
