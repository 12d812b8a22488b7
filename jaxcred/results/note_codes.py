"""Notes' codes in a saved file: beside the state, where older releases pass over them."""

from typing import Any

from jaxcred.tables.notes import Note, code_of

# Files from before there were codes: the two notes that later calls look for, as then worded.
_OLD_OPENINGS = {"No finite": "separation", "Singular fit": "singular"}


def codes_in(state: dict[str, Any]) -> dict[str, str]:
    """Each note's code, by its text."""
    notes = state.get("notes")
    codes = {str(note): code_of(note) for note in notes} if isinstance(notes, list) else {}
    for value in state.values():
        codes |= codes_in(value) if isinstance(value, dict) else {}
    return codes


def restore_codes(state: dict[str, Any], codes: dict[str, str]) -> None:
    for key, value in state.items():
        if isinstance(value, dict):
            restore_codes(value, codes)
        elif key == "notes" and isinstance(value, list):
            value[:] = [Note(str(codes.get(text) or _old_code(text)), text) for text in value]


def _old_code(text: str) -> str:
    return next((code for start, code in _OLD_OPENINGS.items() if text.startswith(start)), "other")
