"""What a command prints and writes."""

import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcred.files.unpack import file_name
from jaxcred.files.write import output_format, write_table
from jaxcred.results.summary import format_table
from jaxcred.tables.errors import JaxcredError


def say(text: str) -> None:
    """Print without markup. A user's labels in `text` must have passed through `errors.plain`."""
    try:
        print(text, flush=True)
    except BrokenPipeError:  # a reader such as `head` has seen enough, but the files are still due
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(text: str) -> None:
    print(" ".join(text.split()), file=sys.stderr)


def show(title: str, table: pd.DataFrame, rows: int = 10) -> None:
    """Print a table's first rows."""
    say(f"\n{title}\n{format_table(table, rows)}")


def check_outputs(inputs: Iterable[Path | None], table: Path | None, *others: Path | None) -> None:
    """Before any work, refuse outputs that cannot be written, or would replace an input."""
    taken = [(path.expanduser(), "an input") for path in inputs if path is not None]
    for path in (path.expanduser() for path in (table, *others) if path is not None):
        for other, role in taken:
            if _same_file(path, other):
                raise JaxcredError(
                    f"Writing {file_name(path)} would overwrite {role}: choose another name."
                )
        if path.is_dir():
            raise JaxcredError(f"{file_name(path)} is a folder: name a file to write.")
        if not path.parent.is_dir():
            raise JaxcredError(f"There is no folder for {file_name(path)}: create it first.")
        taken.append((path, "another output"))
    if table is not None:
        output_format(table)


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def add_columns(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The file's table with new columns, whose names give way to its own."""
    for name, values in columns.items():
        while name in table:
            name = f"new_{name}"
        table = table.assign(**{name: values})
    return table


def write(table: pd.DataFrame, output: Path | None, what: str = "rows") -> None:
    """Write the table if the user asked for it. An index without a name is left out."""
    if output is not None:
        write_table(table, output)
        say(f"\nWrote {len(table):,} {what} to {file_name(output)}.")
