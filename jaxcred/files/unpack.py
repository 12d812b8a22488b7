"""A file's bytes, unpacked within the size limits."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxcred.tables import limits
from jaxcred.tables.errors import JaxcredError, listing, plain

FilePath = str | os.PathLike
ZIP = b"PK\x03\x04"
# zipfile reports an encrypted member or an unknown method as a RuntimeError.
DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)

_CHUNK = 1 << 20
_BEST_GZIP_RATIO = 1032


def file_name(path: FilePath) -> str:
    return f"'{plain(os.fspath(path), 200)}'"


def check_unpacked_size(path: FilePath, unpacked: int, packed: int) -> None:
    if unpacked > limits.FILE_BYTES:
        raise JaxcredError(
            f"{file_name(path)} unpacks to more than the limit of {limits.FILE_BYTES:,} bytes: "
            "split it, or leave out the columns that you do not need."
        )
    if unpacked > max(limits.FILE_FREE_BYTES, limits.FILE_EXPANSION * packed):
        raise JaxcredError(
            f"{file_name(path)} unpacks to more than the limit of {limits.FILE_EXPANSION} times "
            "its size: if you trust it, unpack it yourself first."
        )


def check_archive(path: FilePath, archive: zipfile.ZipFile) -> None:
    """zipfile reads no more of a member than the size that the archive declares."""
    members = archive.infolist()
    unpacked, packed = sum(m.file_size for m in members), sum(m.compress_size for m in members)
    check_unpacked_size(path, unpacked, packed)


def read_packed(path: FilePath) -> bytes:
    """The file as it is on disk."""
    if not isinstance(path, str | os.PathLike):
        raise JaxcredError(f"Expected the path of a file, not {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_unpacked_size(path, size, size)
            return _drain(path, file, lambda: limits.FILE_BYTES)
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {file_name(path)}: check its path.") from None
    except OSError as error:
        raise JaxcredError(f"Cannot read {file_name(path)}: {error.strerror}.") from None


class MissingFileError(JaxcredError, FileNotFoundError):
    """Caught by a handler of either kind."""


def read_bytes(path: FilePath) -> bytes:
    """The file's content. Its first bytes tell the compression, since names often lie."""
    packed = read_packed(path)
    source = io.BytesIO(packed)
    try:
        if packed.startswith(b"\x1f\x8b"):
            declared = int.from_bytes(packed[-4:], "little")
            if declared <= _BEST_GZIP_RATIO * len(packed):  # else it is cut short
                check_unpacked_size(path, declared, declared)
            return _drain(path, gzip.GzipFile(fileobj=source), source.tell)
        if packed.startswith(b"BZh") and packed[4:10] == b"1AY&SY":
            return _drain(path, bz2.BZ2File(source), source.tell)
        if packed.startswith(b"\xfd7zXZ\x00"):
            return _drain(path, lzma.LZMAFile(source), source.tell)
        if packed.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow as pa

            return _drain(path, pa.CompressedInputStream(source, "zstd"), source.tell)
        if packed.startswith(ZIP):
            return _only_member(path, zipfile.ZipFile(source)) or packed
    except JaxcredError:
        raise
    except (*DAMAGE, ValueError):
        raise JaxcredError(
            f"{file_name(path)} is damaged, cut short or encrypted: get a new copy of it."
        ) from None
    return packed


def _drain(path: FilePath, stream: Any, consumed: Callable[[], int]) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_unpacked_size(path, content.tell() + len(chunk), consumed())
        content.write(chunk)
    return content.getvalue()


def _only_member(path: FilePath, archive: zipfile.ZipFile) -> bytes | None:
    """The one file in a zip archive, or None if the archive is itself a workbook."""
    check_archive(path, archive)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")
    ]
    if len(names) != 1:
        raise JaxcredError(
            f"{file_name(path)} holds {len(names)} files, {listing(names)}: "
            "unpack the one that you want."
        )
    with archive.open(names[0]) as member:
        return _drain(path, member, lambda: limits.FILE_BYTES) or b"\n"
