"""The Human Mortality Database's text files of deaths, exposures and rates by age and year."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcred.files.text import read_text
from jaxcred.files.unpack import FilePath, file_name
from jaxcred.tables.errors import JaxcredError, choose, listing, quoted, warn

_HEADER_LINES = 20
_YEAR = re.compile(r"([0-9]{1,4})([+-]?)")
_AGE = re.compile(r"([0-9]{1,3})(\+?)")
_NUMBER = re.compile(r"(?:[0-9]{1,20}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?")
_REMEDY = "use a 1x1 file as the database gives it, such as Deaths_1x1.txt"


def read_hmd(path: FilePath, *, territory: str = "after") -> pd.DataFrame:
    r"""Read a text file of the Human Mortality Database, by single year and single age.

    Parameters
    ----------
    path : str or os.PathLike
        A 1x1 file as the database gives it, such as Deaths_1x1.txt.
    territory : {"after", "before", "both"}, default "after"
        Where a border moved, a file can give a year twice, as `1959-` and `1959+`. This keeps the
        rows from after the change or from before it, with a warning; or both, with a further column
        `territory` that tells them apart.

    Returns
    -------
    pandas.DataFrame
        The columns `year`, `age`, `female`, `male`, `total` and `open_age`. The age `110+` becomes
        110 with `open_age` true, and `.` becomes NaN. A life table's columns keep their symbols,
        since `lx` and `Lx` differ only in case. The title line is in `attrs["title"]`.

    Examples
    --------
    >>> from pathlib import Path
    >>> lines = ["Deaths", "Year Age Female Male Total", "2020 109 3 1 4", "2020 110+ 2 0 2"]
    >>> _ = Path("Deaths_1x1.txt").write_text("\n".join(lines))
    >>> jc.read_hmd("Deaths_1x1.txt")[["age", "total", "open_age"]].to_dict("list")
    {'age': [109, 110], 'total': [4.0, 2.0], 'open_age': [False, True]}
    """
    choose("territory", territory, ("after", "before", "both"))
    text = read_text(path)
    lines = ((n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip())
    title, names = _heading(lines, path)
    numbered = [(n, _row(line, names, f"Line {n} of {file_name(path)}")) for n, line in lines]
    if not numbered:
        raise JaxcredError(f"{file_name(path)} has no rows below its header: {_REMEDY}.")
    columns = ["year", "territory", "age", "open_age", *names[2:]]
    table = pd.DataFrame([row for _, row in numbered], columns=columns)
    repeated = table.duplicated(["year", "territory", "age"]).to_numpy()
    if repeated.any():
        raise JaxcredError(
            f"Line {numbered[repeated.argmax()][0]} of {file_name(path)} repeats an earlier year "
            f"and age: {_REMEDY}."
        )

    if territory != "both":
        wanted = table.territory == ("+" if territory == "after" else "-")
        twice = table.duplicated(["year", "age"], keep=False)
        best = (2 * wanted + (table.territory == "")).groupby([table.year, table.age]).idxmax()
        if twice.any():
            warn(
                f"{file_name(path)} gives {listing(table.year[twice].unique().tolist())} for two "
                f'territories: kept the one {territory} the change. Pass territory="both" for all.'
            )
        table = table.loc[np.sort(best.to_numpy())].reset_index(drop=True)
    table = table[[*names, "open_age", *(["territory"] if territory == "both" else [])]]
    table.attrs["title"] = title
    return table


def _heading(lines: Iterator[tuple[int, str]], path: FilePath) -> tuple[str, list[str]]:
    """The title and the columns' names. It leaves `lines` at the first row."""
    title = ""
    for _, (number, line) in zip(range(_HEADER_LINES), lines, strict=False):
        written = line.split(maxsplit=50)
        names = [name.lower() for name in written]
        if {"lx", "Lx"} <= set(written):  # in a life table, the case is part of the symbol
            names[2:] = written[2:]
        if names[:2] != ["year", "age"]:
            title = title or " ".join(line[:500].split())
        elif 2 < len(names) < 50 and len({*names, "open_age", "territory"}) == len(names) + 2:
            return title, names
        else:
            raise JaxcredError(
                f"The header in line {number} of {file_name(path)} must name each column once, as "
                f"in 'Year Age Female Male Total': {_REMEDY}."
            )
    raise JaxcredError(
        f"{file_name(path)} has no header that begins 'Year Age', with spaces between: {_REMEDY}, "
        "or read_table for another table."
    )


def _row(line: str, names: list[str], where: str) -> tuple:
    fields = line.split(maxsplit=len(names))
    if len(fields) != len(names):
        count = len(fields) if len(fields) < len(names) else "more"
        raise JaxcredError(
            f"{where} has {count} values for the header's {len(names)} columns: {_REMEDY}, with "
            "'.' for a missing value."
        )

    def found(pattern: re.Pattern, position: int, expected: str) -> re.Match:
        if match := pattern.fullmatch(fields[position]):
            return match
        raise JaxcredError(
            f"{where} has {quoted(fields[position])} in column {quoted(names[position])}, which "
            f"is not {expected}: {_REMEDY}."
        )

    year, age = found(_YEAR, 0, "a single year"), found(_AGE, 1, "a single age")
    values = (
        np.nan if fields[i] == "." else float(found(_NUMBER, i, "a number such as 12.50")[0])
        for i in range(2, len(names))
    )
    return int(year[1]), year[2], int(age[1]), bool(age[2]), *values
