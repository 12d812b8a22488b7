"""Compiled programs on disk. Any failure here costs a compilation, and nothing else."""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from pathlib import Path

MAX_BYTES = 500_000_000
JAX_FOLDER = "jax"  # within ours, for the command
_SUFFIX, _DIGEST = ".program", hashlib.sha256().digest_size


def _user_cache() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(given) / "jaxcred"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxcred"


def _is_private(path: Path, found: os.stat_result) -> bool:
    """Loading a program runs it, so nobody else may have written it."""
    if not hasattr(os, "geteuid"):
        # Windows has no such bits, but it closes a user's own profile to other users.
        profile = filter(None, [Path.home(), os.environ.get("LOCALAPPDATA")])
        return any(path.resolve().is_relative_to(Path(each).resolve()) for each in profile)
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """None if the cache is off, cannot be made, or is open to others."""
    given = os.environ.get("JAXCRED_CACHE")
    if given == "":
        return None
    try:
        path = _user_cache() if given is None else Path(given).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path, path.stat()) else None
    except (OSError, RuntimeError):  # the latter for a user without a home
        return None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    path = place / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            sealed = file.read() if _is_private(path, os.fstat(file.fileno())) else b""
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the longest unused go first
    return sealed[_DIGEST:] if sealed[:_DIGEST] == _seal(key, sealed[_DIGEST:]) else None


def write(place: Path, key: str, content: bytes) -> None:
    """Whole or not at all, so that another process never reads a part."""
    with contextlib.suppress(OSError):
        handle, name = tempfile.mkstemp(_SUFFIX, "partial-", place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, content) + content)
            os.replace(name, place / (key + _SUFFIX))
        finally:
            Path(name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        _trim(place)


def _trim(place: Path) -> None:
    paths = [*place.glob(f"*{_SUFFIX}"), *place.glob(f"{JAX_FOLDER}/*-cache")]
    entries = [(path.stat(), path) for path in paths]
    excess = sum(found.st_size for found, _ in entries) - MAX_BYTES
    for found, path in sorted(entries, key=lambda entry: entry[0].st_mtime) if excess > 0 else ():
        os.unlink(path)
        if (excess := excess - found.st_size) <= 0:
            return
