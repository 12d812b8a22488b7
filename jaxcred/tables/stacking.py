"""A fit's rows with later ones beneath them, and the periods that they repeat."""

from collections.abc import Container, Sequence

import numpy as np
import pandas as pd

from jaxcred.tables.codes import cross, distinct, in_order
from jaxcred.tables.columns import column, folded, is_numeric, levels, match, match_groups
from jaxcred.tables.errors import listing, quoted, warn
from jaxcred.tables.notes import Note


def stack_column(earlier: pd.Series, later: pd.Series, group: object = None) -> pd.Series:
    """One column, in which a later label takes the spelling of the earlier one that it matches.

    If the column names a `group`, a near miss gets the warning that it gets at prediction.
    """
    kinds = {earlier.dtype.kind, later.dtype.kind}
    is_plain = all(isinstance(values.dtype, np.dtype) for values in (earlier, later))
    if is_plain and len(kinds) == 1 and kinds <= set("iubM"):
        return pd.concat([earlier, later], ignore_index=True)
    if group is None and is_numeric(earlier) and is_numeric(later):
        return pd.concat([earlier, later], ignore_index=True)

    is_coded = isinstance(earlier.dtype, pd.CategoricalDtype)
    codes, known = (
        (earlier.array.codes, earlier.dtype.categories) if is_coded else distinct(earlier)
    )
    arriving = levels(later)
    position = (
        match(known, arriving.labels)
        if group is None
        else match_groups(known, arriving.labels, group)
    )
    added = arriving.labels[position < 0]
    position[position < 0] = len(known) + np.arange(len(added))
    codes = np.concatenate([codes, np.append(position, -1)[arriving.codes]])
    if len(added) and is_numeric(earlier):
        figures = pd.to_numeric(added.astype(object), errors="coerce")
        is_same = figures.notna().all() and figures.is_unique and not figures.isin(known).any()
        added = figures if is_same else added
    labels = known.append(added) if len(added) and len(known) else max(known, added, key=len)
    ordered = is_coded and earlier.dtype.ordered
    if len(added) and not ordered and known.is_monotonic_increasing:
        codes, labels = in_order(codes, labels)
    stacked = pd.Series(pd.Categorical.from_codes(codes, labels, ordered, validate=False))
    if is_coded:
        return stacked
    return stacked.astype(float if labels.dtype.kind in "iub" and codes.min() < 0 else labels.dtype)


def stack_tables(
    earlier: pd.DataFrame, later: pd.DataFrame, groups: Container = ()
) -> pd.DataFrame:
    """The columns that both have. The rows keep their labels, even where those repeat."""
    columns = {
        name: stack_column(earlier[name], later[name], name if name in groups else None)
        for name in earlier.columns
        if name in later
    }
    return pd.DataFrame(columns, copy=False).set_axis(earlier.index.append(later.index))


def has_column(frame: pd.DataFrame, name: object) -> bool:
    return folded(name) in map(folded, [*frame.columns, *filter(None, frame.index.names)])


def column_or_gaps(frame: pd.DataFrame, name: object) -> pd.Series:
    return column(frame, name) if has_column(frame, name) else pd.Series(np.nan, frame.index)


def repeat_notes(
    groups: Sequence[np.ndarray], periods: pd.Series, is_later: np.ndarray, labels: pd.Index
) -> list[str]:
    """Warn of later rows whose group already has their period: its claims would count twice.

    `groups` holds the codes of each column of the group, and `labels` those of the later rows.
    """
    codes, known = levels(periods)
    cells, _ = cross([*groups, codes + 1], [*(int(g.max()) + 1 for g in groups), len(known) + 1])
    fitted = np.bincount(cells[~is_later], minlength=cells.max() + 1) > 0
    repeated = labels[(fitted[cells] & (codes >= 0))[is_later]]
    name = quoted(periods.name)
    notes: list[str] = []
    if len(repeated):
        text = (
            f"{len(repeated):,} of the new rows repeat a period of {name} that their group already "
            f"has in the fit, so it counts twice: {listing(repeated[:5].tolist(), len(repeated))}. "
            "Leave them out, unless they are further business."
        )
        notes.append(Note("repeated_periods", text))
    if unknown := np.count_nonzero(codes[~is_later] < 0):
        text = (
            f"The fit does not hold {name} for {unknown:,} of its rows, so the new rows were not "
            f"checked against those: a saved fit keeps the column if it is made with period={name}."
        )
        notes.append(Note("unknown_periods", text))
    for note in notes:
        warn(note)
    return notes


def updated_note(estimated: int, count: int) -> Note:
    return Note(
        "updated",
        f"The parameters come from the earlier {estimated:,} rows. The {count - estimated:,} rows "
        "that were added since move only the groups' premiums.",
    )
