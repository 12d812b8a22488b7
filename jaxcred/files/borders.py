"""Files of borders that are no table with a header: GAL files, matrices, and the Census's."""

import re

import pandas as pd

from jaxcred.files.delimited import text_rows
from jaxcred.files.read import is_delimited
from jaxcred.files.text import decode
from jaxcred.files.unpack import FilePath, file_name, read_bytes
from jaxcred.tables.errors import JaxcredError, quoted

_GAL = re.compile(r"\s*(?:0 +(\d+)(?: [^\n]*)?|(\d+) *)\n\s*[^\s,;]+ +\d+ *\n")
_OLD_CENSUS = re.compile(r'\s*"[^"\n]*"\t\d{4,5}\t"[^"\n]*"\t\d{4,5}')


def read_unheaded_borders(path: FilePath) -> pd.DataFrame | None:
    """The file's cells, or None if `read_table` is to read it."""
    if not is_delimited(content := read_bytes(path)):
        return None
    is_census = _OLD_CENSUS.match(content[:500].decode("latin-1"))
    if is_census:  # only its codes are used, so its names' encoding does not matter
        return pd.DataFrame(text_rows(content.decode("latin-1").replace("\r", ""))).iloc[:, [1, 3]]
    text = decode(content, path, None)
    if header := _GAL.match(text):
        return _gal(text.lstrip().partition("\n")[2].split(), int(header[1] or header[2]), path)
    rows = [row for row in text_rows(text) if any(row)]
    is_square = len(rows) > 3 and rows[0][1:] == [row[0] for row in rows[1:]]
    return pd.DataFrame(rows[1:], columns=rows[0]) if is_square else None


def _gal(words: list[str], size: int, path: FilePath) -> pd.DataFrame:
    """After its header, a GAL file has for each area its label, a count, and as many neighbours."""
    pairs, areas, at = list[tuple[str, str]](), 0, 0
    while at < len(words):
        area, count = words[at], "".join(words[at + 1 : at + 2])
        if not count.isdecimal() or at + 2 + int(count) > len(words):
            raise JaxcredError(
                f"In the GAL file {file_name(path)}, the count of neighbours of {quoted(area)}, or "
                "of an area before it, does not fit those listed: correct it."
            )
        pairs += [(area, other) for other in words[at + 2 : at + 2 + int(count)] or [area]]
        at, areas = at + 2 + int(count), areas + 1
    if areas != size:
        raise JaxcredError(
            f"The GAL file {file_name(path)} lists {areas:,} areas, but its first line says "
            f"{size:,}: correct it."
        )
    return pd.DataFrame(pairs)
