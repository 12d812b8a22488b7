"""A remark on a result: text for its user, and a code for programs."""

from collections.abc import Iterable
from typing import Self


class Note(str):
    """The wording may change between releases, but the `code` stays."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def code_of(note: str) -> str:
    return getattr(note, "code", "other")


def with_code(notes: Iterable[str], code: str) -> list[str]:
    return [note for note in notes if code_of(note) == code]


def prefixed(prefix: str, note: str) -> Note:
    return Note(code_of(note), f"{prefix}: {note}")
