"""The options --complement, --constraint and --base, as Python's arguments."""

import re
from pathlib import Path
from typing import Any

from jaxcred.cli.models import Typed, open_models
from jaxcred.model_frame.constraints import DIRECTIONS
from jaxcred.tables.errors import JaxcredError, quoted

_LEVEL = re.compile(r"(?P<column>[^[]+)\[(?P<level>.+)\]")
_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xls", ".ods", ".parquet", ".jaxcred")


def complement_file(text: str | None) -> Path | None:
    """A missing file is still one if its name says so."""
    is_file = text is not None and (Path(text).is_file() or text.lower().endswith(_SUFFIXES))
    return Path(str(text)) if is_file else None


def open_complement(text: str) -> Any:
    """A saved fit or a tariff, one rate, or a column's name."""
    if path := complement_file(text):
        return open_models([path], Typed())[0]
    return float(text) if re.fullmatch(r"\d*\.?\d+", text) else text


def parse_bases(entries: list[str]) -> dict[str, str]:
    bases = {}
    for entry in entries:
        factor, sign, level = entry.partition("=")
        if not sign:
            raise JaxcredError(
                f"--base needs a factor and its level, as in usage=private, not {quoted(entry)}."
            )
        bases[factor.strip()] = level.strip()
    return bases


def parse_constraints(entries: list[str]) -> dict[str, list]:
    constraints: dict[str, list] = {}
    for entry in entries:
        subject, _, rule = (side.strip() for side in entry.rpartition("="))
        if subject and rule.lower() in DIRECTIONS:
            constraints.setdefault(subject, []).append(rule.lower())
            continue
        try:
            ends = [float(end) if end.strip() else None for end in rule.split(":")]
        except ValueError:
            ends = []
        if not (named := _LEVEL.fullmatch(subject)) or not 0 < len(ends) <= 2:
            raise JaxcredError(
                "--constraint is written as age=decreasing, usage[van]=1.2 or usage[taxi]=1.0:1.5, "
                f"not {quoted(entry)}."
            )
        bounds = {named["level"]: ends if len(ends) == 2 else ends[0]}
        constraints.setdefault(named["column"].strip(), []).append(bounds)
    return constraints
