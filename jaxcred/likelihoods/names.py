"""Reads a family's name, such as "censored(truncated(gamma, below=500), above='limit')"."""

import re
from collections.abc import Mapping

from jaxcred.likelihoods.family import Family
from jaxcred.likelihoods.layers import with_bounds
from jaxcred.likelihoods.zeros import with_zeros

_LONGEST = 600  # characters
_MAKERS = {"zeroinflated": "zero_inflated", "zi": "zero_inflated"} | {
    name: name for name in ("hurdle", "truncated", "censored")
}
_CALL = re.compile(r"([^()]+)\((.+)\)\s*", re.DOTALL)
_PREFIXED = re.compile(rf"({'|'.join(_MAKERS)})(\w+)")  # glmmTMB's "truncated_poisson", "ziGamma"
_LAST_BOUND = re.compile(
    r""",\s*(below|above)\s*=\s*('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^,()'"=]+)\s*$"""
)


def named_family(text: str, known: Mapping[str, Family]) -> Family | None:
    """The family that `text` spells, or None. `known` has the plain ones, by their bare letters."""
    if len(text) > _LONGEST:
        return None
    call, bounds = _CALL.fullmatch(text), dict[str, str | float]()
    if call is not None:
        maker, inside = _MAKERS.get(_letters(call[1])), call[2]
        while (last := _LAST_BOUND.search(inside)) and last[1] not in bounds:
            bounds[last[1]], inside = _bound(last[2].strip()), inside[: last.start()]
    elif prefixed := _PREFIXED.fullmatch(_letters(text)):
        maker, inside = _MAKERS[prefixed[1]], prefixed[2]
    else:
        return known.get(_letters(text))
    inner = named_family(inside, known)
    if maker is None or inner is None:
        return None
    if maker == "censored" or (maker == "truncated" and bounds):
        return with_bounds(maker, inner, bounds.get("below"), bounds.get("above"))
    return None if bounds else with_zeros(maker, inner)


def _letters(text: str) -> str:
    return re.sub(r"""[\s._'"-]""", "", text.lower())


def _bound(text: str) -> str | float:
    """A number, or a column's name, with quotes or without."""
    if text[:1] in ("'", '"'):  # undoes `repr`
        return text[1:-1].encode("latin-1", "backslashreplace").decode("unicode_escape")
    try:
        return float(text)
    except ValueError:
        return text
