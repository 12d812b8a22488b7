"""A saved fit is a zip archive of `fit.json` and NumPy's `.npy` arrays."""

import importlib
import importlib.metadata
import io
import json
import math
import zipfile
from typing import Any

import numpy as np

from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, plain, quoted
from jaxcred.tables.files.output import whole_file
from jaxcred.tables.files.unpack import FilePath, check_archive, file_name, read_packed
from jaxcred.tables.precision import in_float64
from jaxcred.tables.saving.codec import PLAIN_KINDS, decode, encode
from jaxcred.tables.stored import Stored

VERSION = 1
_FORMAT, _CONTENTS = "jaxcred fit", "fit.json"
# Each kind's module in `jaxcred.tables`, and its class. A file chooses only among these.
KINDS = {
    "glm": ("regression.glm", "GLMResult"),
    "mixed": ("regression.mixed_result", "MixedResult"),
    "cglm": ("clusters", "CGLMResult"),
    "combine": ("clusters", "CombinedResult"),
    "cbd": ("clusters", "CBDResult"),
    "buhlmann_straub": ("linear", "BuhlmannStraubResult"),
    "jewell": ("linear", "JewellResult"),
    "hachemeister": ("linear", "HachemeisterResult"),
    "persistency": ("pricing", "PersistencyResult"),
    "reserves": ("reserving", "ReserveResult"),
    "bootstrap": ("sensitivity", "Bootstrap"),
    "graduation": ("graduation", "GraduationResult"),
}


def save(result: Stored, path: FilePath) -> None:
    """Write a table-level result, whole or not at all."""
    arrays: list[np.ndarray] = []
    contents = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": importlib.metadata.version("jaxcred"),
        "kind": result.kind,
        "state": encode(result._state(), arrays),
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
    packed = _pack(members, zipfile.ZIP_DEFLATED)
    if size > max(limits.FILE_FREE_BYTES, limits.FILE_EXPANSION * len(packed) / 2):
        packed = _pack(members, zipfile.ZIP_STORED)  # or `load` would take it for a zip bomb
    with whole_file(path) as file:
        file.write(packed)


def _pack(members: dict[str, bytes], method: int) -> bytes:
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            # A ZipInfo of our own has no date, so the same fit gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, method, compresslevel=1)
    return packed.getvalue()


@in_float64
def load(path: FilePath, *, family: Any = None, random: Any = None) -> Any:
    """Open a saved fit. None of the file's content is run as code.

    A fit with your own `family`, link or `random` law needs that object again.
    """
    content = read_packed(path)
    own = {name: v for name, v in (("family", family), ("random", random)) if v is not None}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_archive(path, archive)
            contents = json.loads(archive.read(_CONTENTS))
            kind = _checked_kind(contents, path)
            unread = set(archive.namelist())
            state = decode(contents["state"], lambda number: _array(archive, number, unread))
        return kind._from_state(state, **own)
    except (JaxcredError, ImportError):
        raise
    except Exception as error:  # a state of the wrong shape can fail in any way
        raise JaxcredError(
            f"{file_name(path)} is damaged, or is not a fit that jaxcred saved: save the fit again."
        ) from error


def _checked_kind(contents: dict[str, Any], path: FilePath) -> type[Stored]:
    if contents["format"] != _FORMAT or not contents["version"] >= 1:
        raise ValueError("another format")
    if contents["version"] > VERSION or contents["kind"] not in KINDS:
        raise JaxcredError(
            f"{file_name(path)} holds a fit of the kind {quoted(contents['kind'])} in format "
            f"version {plain(contents['version'])}, which is newer than this jaxcred: upgrade it."
        )
    module, name = KINDS[contents["kind"]]
    return getattr(importlib.import_module(f"jaxcred.tables.{module}"), name)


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
