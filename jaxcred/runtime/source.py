"""A hash of the library's source that describes the code that was imported.

An upgrade can replace the files under a running process, before or after it imports a module. So
their state is noted as the package is imported, and a hash counts only while that state holds.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator

_ROOT = os.path.dirname(os.path.dirname(__file__))


def _files(folder: str) -> Iterator[tuple[str, int, int, int]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                state = entry.stat()
                yield entry.path, state.st_size, state.st_mtime_ns, state.st_ctime_ns
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _files(entry.path)


def _state() -> list[tuple[str, int, int, int]]:
    try:
        return sorted(_files(_ROOT))
    except OSError:  # as in a zip archive
        return []


_AT_IMPORT = _state()


@functools.cache
def _hash() -> str:
    source = hashlib.sha256()
    for path, *_ in _AT_IMPORT:
        with open(path, "rb") as file:
            source.update(hashlib.sha256(file.read()).digest())
    return source.hexdigest()


@functools.lru_cache(1)
def _checked_hash(modules: int) -> str | None:
    try:
        found = _hash()
    except OSError:
        return None
    return found if _AT_IMPORT and _state() == _AT_IMPORT else None


def source_hash() -> str | None:
    """None if the files have changed since the import, or cannot be read."""
    return _checked_hash(len(sys.modules))  # only a further import can bring in other code
