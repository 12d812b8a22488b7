"""Writes support.md from the table of what is supported: run it after changing that table."""

import re
from pathlib import Path

from jaxcred.support.refusals import refused
from jaxcred.support.table import FEATURES, RESULT_USES, RESULTS, USES

PAGE = Path(__file__).with_name("support.md")
_OPENING = """\
# What works with what

<!-- Written by docs/support_page.py from jaxcred/support/table.py: edit those. -->

A combination that this page does not rule out is meant to work. One that it rules out raises a \
`JaxcredError` that names the cause and a remedy. [Limits](limits.md) has the bounds on size.

## Results

"""
_BETWEEN = """
## Refusals

Where a model has several of these features, the error names one of them.

"""


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def _shown(message: str) -> str:
    """The message with its code marked, and with … for what depends on the model."""
    code = r'\w+="\w+"|"\w+"|[\w.]+\(.*?\)(?:\.\w+\(.*?\))?|\([^()]*\|[^()]*\)|\w+[_.]\w+|\w+='
    return re.sub(code, r"`\g<0>`", re.sub(r"'?\{\w+\}'?", "…", message))


def page() -> str:
    marks = [
        [label, *("yes" if use in uses else "" for use in RESULT_USES)]
        for label, uses in RESULTS.values()
    ]
    header = ["Result of", *(USES[use].split(" and ")[0] for use in RESULT_USES)]
    refusals = [
        [label if not place else "", FEATURES[feature].label, _shown(message)]
        for use, label in USES.items()
        for place, (feature, message) in enumerate(refused(use).items())
    ]
    return (
        _OPENING
        + _table(header, marks)
        + _BETWEEN
        + _table(["What you ask for", "Refused for", "The error"], refusals)
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
