"""A saved fit is a zip archive of `fit.json` and NumPy's `.npy` arrays."""

import contextlib
import importlib.metadata
import io
import json
import math
import zipfile
from collections.abc import Container, Iterator
from typing import Any

import numpy as np

from jaxcred.files.atomic import whole_file
from jaxcred.files.unpack import DAMAGE, FilePath, check_archive, file_name, read_packed
from jaxcred.results.codec import PLAIN_KINDS, decode, encode
from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, plain, quoted
from jaxcred.tables.notes import Note, code_of

VERSION = 4
_FORMAT, _CONTENTS = "jaxcred fit", "fit.json"
# Files from before there were codes: the two notes that later calls look for, as then worded.
_OLD_OPENINGS = {"No finite": "separation", "Singular fit": "singular"}


def save(kind: str, state: dict[str, Any], path: FilePath) -> None:
    """Write a table-level result, whole or not at all."""
    content = packed(kind, state)
    with whole_file(path) as file:
        file.write(content)


def packed(kind: str, state: dict[str, Any]) -> bytes:
    arrays: list[np.ndarray] = []
    contents = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": importlib.metadata.version("jaxcred"),
        "kind": kind,
        "state": encode(state, arrays),
        "note_codes": codes_in(state),
    }
    members = {_CONTENTS: json.dumps(contents, allow_nan=False).encode()}
    for number, array in enumerate(arrays):
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        members[f"arrays/{number}.npy"] = buffer.getvalue()
    size = sum(map(len, members.values()))
    if size > limits.FILE_BYTES:
        raise JaxcredError(
            f"The fit and its data take more than the limit of {limits.FILE_BYTES:,} bytes, so it "
            "could not be opened again: write its premiums instead, or fit aggregated rows."
        )
    content = _pack(members, zipfile.ZIP_DEFLATED)
    if size > max(limits.FILE_FREE_BYTES, limits.FILE_EXPANSION * len(content) / 2):
        return _pack(members, zipfile.ZIP_STORED)  # or `load` would take it for a zip bomb
    return content


def is_saved_fit(path: FilePath) -> bool:
    """Whether the file is one, if perhaps damaged."""
    content = read_packed(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _CONTENTS in archive.namelist()
    except DAMAGE:
        return _CONTENTS.encode() in content[:64]  # the first member's name


def _pack(members: dict[str, bytes], method: int) -> bytes:
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            # A ZipInfo of our own has no date, so the same fit gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, method, compresslevel=1)
    return packed.getvalue()


@contextlib.contextmanager
def opened(
    path: FilePath, kinds: Container[str], content: bytes | None = None
) -> Iterator[tuple[str, dict[str, Any]]]:
    """A saved fit's kind and state. A failure in the block is reported as damage to the file.

    `content` is the archive, if it is only a part of the file.
    """
    content = read_packed(path) if content is None else content
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_archive(path, archive)
            contents = json.loads(archive.read(_CONTENTS))
            _check_format(contents, kinds, path)
            unread = set(archive.namelist())
            state = decode(contents["state"], lambda number: _array(archive, number, unread))
        restore_codes(state, contents.get("note_codes", {}))
        yield contents["kind"], _from_format_one(state) if contents["version"] < 2 else state
    except (JaxcredError, ImportError):
        raise
    except Exception as error:  # a state of the wrong shape can fail in any way
        raise JaxcredError(
            f"{file_name(path)} is damaged, or is not a fit that jaxcred saved: save the fit again."
        ) from error


def _from_format_one(state: dict[str, Any]) -> dict[str, Any]:
    """Mark each regression in the state: its formula is to be read as it was then."""
    state = {k: _from_format_one(v) if isinstance(v, dict) else v for k, v in state.items()}
    if isinstance(state.get("data"), dict):
        aliased = state.get("estimates", {}).get("aliased", [])
        state["data"] |= {"legacy": True, "aliased": aliased}
    return state


def _check_format(contents: dict[str, Any], kinds: Container[str], path: FilePath) -> None:
    if contents["format"] != _FORMAT or not contents["version"] >= 1:
        raise ValueError("another format")
    if contents["version"] > VERSION or contents["kind"] not in kinds:
        raise JaxcredError(
            f"{file_name(path)} holds a fit of the kind {quoted(contents['kind'])} in format "
            f"version {plain(contents['version'])}, which is newer than this jaxcred: upgrade it."
        )


def _array(archive: zipfile.ZipFile, number: int, unread: set[str]) -> np.ndarray:
    name = f"arrays/{number}.npy"
    unread.remove(name)  # reading one array many times would get around the size limit
    member = io.BytesIO(content := archive.read(name))
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    # NumPy would allocate whatever the header claims.
    if dtype.kind not in PLAIN_KINDS or math.prod(shape) * dtype.itemsize > len(content):
        raise ValueError("not a plain array")
    return np.load(io.BytesIO(content), allow_pickle=False)


def codes_in(state: dict[str, Any]) -> dict[str, str]:
    """Each note's code by its text. They lie beside the state, for old releases to pass over."""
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
