"""Errors and warnings in the user's own terms."""

import sys
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

from jaxcred._warnings import held_warnings as held_warnings
from jaxcred._warnings import issue
from jaxcred.support.exceptions import JaxcredError as JaxcredError

_PACKAGE = str(Path(__file__).parents[1])


class JaxcredWarning(UserWarning):
    """The result stands, but something about it needs your attention.

    A fit also keeps its remarks in `notes`. To make them errors, call
    `warnings.simplefilter("error", jaxcred.JaxcredWarning)`.
    """


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    issue(message, JaxcredWarning, depth)


def plain(label: object, limit: int = 60) -> str:
    """A user's label as short text that cannot steer a terminal."""
    text = str(label)
    text = text if len(text) <= limit else text[: limit - 1] + "…"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def quoted(label: object) -> str:
    return f"'{plain(label)}'" if isinstance(label, str) else plain(label)


def listing(labels: Iterable[object], count: int | None = None, limit: int = 5) -> str:
    """The first few labels, and how many more of `count` there are."""
    labels = list(labels)
    more = (len(labels) if count is None else count) - min(limit, len(labels))
    return ", ".join(map(quoted, labels[:limit])) + (f" and {more:,} more" if more else "")


def choose(option: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if not any(
        value is choice or (isinstance(value, str) and value == choice) for choice in choices
    ):
        raise JaxcredError(
            f"Unknown {option} {quoted(value)}: choose from {listing(choices, limit=20)}."
        )
