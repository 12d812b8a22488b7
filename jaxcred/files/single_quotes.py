"""Labels in single quotes, as Weka, OpenML and SQL write them.

An apostrophe may as well belong to a label, as in 's-Hertogenbosch, so one cell never decides.
"""

import csv
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcred.files.layout import SAMPLE_ROWS
from jaxcred.tables.errors import quoted, warn

_QUOTED = r"^'([^'\\]|''|\\.)*'$"


def without_quotes(cells: pa.Array) -> pa.Array:
    """The cells, each without the single quotes around it."""
    inside = pc.replace_substring_regex(pc.utf8_slice_codeunits(cells, 1, -1), r"['\\](')", r"\1")
    is_quoted = pc.match_substring_regex(cells, _QUOTED)
    return pc.if_else(is_quoted, pc.utf8_trim_whitespace(inside), cells)


def unquoted_column(name: str, cells: pa.Array) -> pa.Array:
    """The quotes go if most cells have them, or just those cells that need them."""
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells

    def have(pattern: str) -> np.ndarray:
        return np.asarray(pc.match_substring_regex(cells, pattern), bool)

    is_quoted, is_filled = have(_QUOTED), have(r"(?s)^([^?]|..)") & ~have("^NA$")
    needs_quotes = have(r"[\s,;|%{}\\]")
    if 2 * is_quoted.sum() > is_filled.sum() or (is_quoted == needs_quotes).all():
        return without_quotes(cells)
    bare = without_quotes(cells.filter(is_quoted))
    twins = bare.filter(pc.is_in(bare, pc.unique(cells.filter(~is_quoted & is_filled))))
    if len(twins):
        warn(
            f"Column {quoted(name)} has {quoted(twins[0].as_py())} both with and without single "
            "quotes, which makes two labels: if they are one, remove the quotes."
        )
    return cells


def protect_separators(text: str, separator: str) -> str:
    """The text with double quotes around each cell such as 'Paris, Nord', so it stays one cell."""
    mark = re.escape(separator)
    start = rf"(?<![^{mark}\n]) *+'"
    character = r"(?:[^'\\\n]|''|\\.)"
    holding = rf"{start}(?:(?!{mark}){character})*+{mark}{character}*+' *+(?![^{mark}\n])"
    if "'" not in text or not re.search(holding, text):
        return text
    field = re.compile(rf'"[^"]*+"|({holding})')

    def doubled(match: re.Match) -> str:
        return '"' + match[1].strip().replace('"', '""') + '"' if match[1] else match[0]

    def width(line: str) -> int:
        return len(next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator)))

    lines = text.split("\n")
    joined = [field.sub(doubled, line) if "'" in line else line for line in lines]
    sample = zip(lines[:SAMPLE_ROWS], joined, strict=False)
    widths = Counter(width(old) for old, new in sample if old == new and separator in old)
    usual = widths.most_common(1)[0][0] if widths else None
    # A row that has the usual number of cells as it stands has only apostrophes.
    pairs = zip(lines, joined, strict=True)
    return "\n".join(old if old == new or width(old) == usual else new for old, new in pairs)
