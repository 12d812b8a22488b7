"""A command's table, from its file."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxcred.cli.options import Source
from jaxcred.cli.output import say
from jaxcred.files.borders import read_unheaded_borders
from jaxcred.files.read import read_table
from jaxcred.formulas.arithmetic import evaluated
from jaxcred.runtime.progress import progress
from jaxcred.tables.columns import folded, is_truth
from jaxcred.tables.errors import JaxcredError, quoted, warn
from jaxcred.terms.border_layouts import refuse_pair_as_header


def read(source: Source, labels: Iterable[str] = ()) -> pd.DataFrame:
    """The table, indexed by the file's row numbers.

    Columns in `labels` name groups, so that classes 1.1 and 1.10 must stay apart.
    """
    if source.file is None:
        raise JaxcredError("Name the file that holds the table.")
    options = dataclasses.asdict(source)
    path, text = options.pop("file"), options.pop("text") or []
    where = options.pop("where")
    groups = set(map(folded, labels)) - set(map(folded, text))
    with progress("Reading"):
        table = read_table(path, **options, text=[*text, *groups], row_numbers=True)
    for position, (name, values) in enumerate(table.items()):
        if folded(name) in groups and pd.api.types.is_string_dtype(values):
            distinct = pd.Series(values.dropna().unique(), dtype="string")
            others = distinct[~distinct.str.fullmatch(r"0|-?[1-9][0-9]{0,17}")].tolist()
            if not others:  # so that 2 comes before 10
                table.isetitem(position, values.astype("Int64" if values.hasnans else "int64"))
            elif others == ["NA"] and len(distinct) > 1:
                warn(
                    f"Among the numbers in {quoted(name)}, 'NA' is taken as a group: empty those "
                    f"cells if it means missing, or confirm it with --text {quoted(name)}."
                )
    return select(table, where)


def select(table: pd.DataFrame, where: str | None) -> pd.DataFrame:
    """The rows where a formula's expression is true. As in R's subset, unknown is not true."""
    if where is None:
        return table
    holds = pd.Series(evaluated(table, where))
    if not is_truth(holds):
        raise JaxcredError(
            f"--where needs a condition, such as 'claims > 0', but {quoted(where)} is none."
        )
    if not (kept := holds.to_numpy(bool, na_value=False)).any():
        raise JaxcredError(f"No row has {quoted(where)}: change --where.")
    unknown = f", and is unknown for {holds.isna().sum():,}" * bool(holds.hasnans)
    say(f"--where keeps {kept.sum():,} of {len(table):,} rows{unknown}.\n")
    return table[kept].copy()


def read_pairs(path: Path) -> pd.DataFrame:
    """A file of borders, in any of their layouts. Every column may name groups."""
    if (table := read_unheaded_borders(path)) is not None:
        return table
    pairs = read(Source(path), map(str, read_table(path).columns))
    refuse_pair_as_header(pairs, path.name)
    return pairs
