"""A workbook's hidden sheet: the tariff as it was written.

It tells which cells were edited since, and holds what no table can: the curves between listed
numbers, and the rule behind each band. It is a saved tariff in Base64, so it holds no code.
"""

import base64
from collections.abc import Sequence
from typing import Any

from jaxcred.files.unpack import FilePath, file_name
from jaxcred.results import archive
from jaxcred.tables.errors import JaxcredError

RECORD = "As written"
_HEADING = "jaxcred reads this sheet to find your edits. Leave it as it is."
_CELL_CHARACTERS = 30_000


def record_rows(tariff: Any, sheets: dict[str, str]) -> list[str]:
    """`sheets` names each factor's sheet. A map is left out, but for its table."""
    state = tariff.state()
    state["surfaces"] = [surface for surface in state["surfaces"] if surface["key"] is None]
    content = archive.packed("tariff", {"tariff": state, "sheets": sheets})
    text = base64.b64encode(content).decode()
    starts = range(0, len(text), _CELL_CHARACTERS)
    return [_HEADING, *(text[start : start + _CELL_CHARACTERS] for start in starts)]


def read_record(rows: Sequence[Sequence[Any]], path: FilePath, kind: Any) -> tuple[Any, dict]:
    """The tariff of the class `kind`, and each factor's sheet."""
    try:
        content = base64.b64decode("".join(str(row[0]) for row in rows[1:]))
        with archive.opened(path, ["tariff"], content) as (_, state):
            return kind.from_state(state["tariff"]), dict(state["sheets"])
    except ValueError as error:
        if isinstance(error, JaxcredError) and "damaged" not in str(error):
            raise
        raise JaxcredError(
            f"The hidden sheet '{RECORD}' of {file_name(path)} is damaged: delete it, and the "
            "workbook is read as a typed table."
        ) from None
