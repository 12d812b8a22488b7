"""An offset that stands for the exposure, as R's users write it. Only its name can tell."""

import re
from collections.abc import Iterable, Mapping

from jaxcred.tables.errors import quoted, warn

_LOGARITHM = re.compile(r"(?:np\.)?log\(\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)")
EXPOSURE_NAME = re.compile(
    r"expo|durat|days|months|years|time|weight|volume|payroll|holders|policies|^.$|^exp$",
    re.IGNORECASE,
)


def logged_column(offset: str) -> str | None:
    """The column x, if the offset is log(x)."""
    parts = _LOGARITHM.fullmatch(offset)
    return parts and (parts[1] or parts[2])


def warn_of_exposure_offset(offsets: Iterable[str], roles: Mapping[str, str], harm: str) -> None:
    """Where a result is wanted for a unit of exposure, but the fit has an offset in its place."""
    for offset in () if "exposure" in roles else (*offsets, roles.get("offset", "")):
        if EXPOSURE_NAME.search(logged_column(offset) or offset):
            warn(
                f"The fit has the offset {quoted(offset)} and no exposure, so {harm}: if that "
                "offset is the log of the exposure, fit with exposure= in its place."
            )
            return
