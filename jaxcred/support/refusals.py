"""Looks up the table of what is supported."""

from functools import cache

from jaxcred.support.exceptions import Unsupported
from jaxcred.support.table import FEATURES, USES


@cache
def refused(use: str) -> dict[str, str]:
    """The features that rule out `use`, in the table's order, each with its message."""
    if use not in USES:
        raise KeyError(use)
    return {
        name: message
        for name, feature in FEATURES.items()
        for uses, message in feature.refuses.items()
        if use in uses.split()
    }


def refusal(
    use: str, feature: str, error: type[Unsupported] = Unsupported, /, **details: object
) -> Unsupported:
    """The error to raise for one row of the table. `details` fill its message."""
    made = error(refused(use)[feature].format(**details))
    made.use, made.feature = use, feature
    return made
