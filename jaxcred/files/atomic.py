"""Write a file whole or not at all."""

import contextlib
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables.errors import JaxcredError


@contextlib.contextmanager
def whole_file(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must stay one
            yield (buffer := io.BytesIO())
            target.write_bytes(buffer.getvalue())
            return
        target = Path(os.path.realpath(target))
        draft = target.with_name(f".jaxcred-{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise JaxcredError(f"Cannot write {file_name(path)}: {error.strerror or error}.") from None
