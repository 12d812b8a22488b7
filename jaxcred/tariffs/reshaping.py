"""Edits that change a tariff's shape: a band that is split, and a factor that is added."""

import difflib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.columns import folded
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.tables.notes import Note
from jaxcred.tariffs.bands import Band, common_bands, find_bands
from jaxcred.tariffs.keys import Key
from jaxcred.tariffs.levels.band_names import named_band, typed_bands
from jaxcred.tariffs.look_up import CONTINUED
from jaxcred.tariffs.table import Table
from jaxcred.tariffs.typed.listing import nested_listing
from jaxcred.tariffs.typed.relativities import Entry, decimal_mark
from jaxcred.tariffs.typed.rows import add_table, complete, factor_parts


def added_table(name: str, entries: list[Entry], keys: list[Key], tables: list[Table]) -> Table:
    """A typed table for a tariff that has these `tables`. Its new keys join `keys`."""
    if folded(name) in {folded(":".join(keys[k].name for k in t.keys)) for t in tables}:
        raise JaxcredError(
            f"{quoted(name)} has a second table, from {entries[0].level_cell}: delete one."
        )
    # A curve's key is not shared, since the new table has no values between the listed ones.
    offered = [key._replace(name="") if key.unlisted in CONTINUED else key for key in keys]
    table = add_table(name, entries, offered, decimal_mark(entries))
    on_curves = {folded(c) for key in keys if key.unlisted in CONTINUED for c in key.columns}
    for key in offered[len(keys) :]:
        if key.is_column and folded(key.columns[0]) in on_curves:
            raise JaxcredError(
                f"The tariff has a curve of {quoted(key.name)}, so give its levels in "
                f"{quoted(name)} as bands, such as 18-25."
            )
    keys += offered[len(keys) :]
    return complete([table], keys, tables)[0]


def is_new_factor(name: Any, levels: Any, keys: Sequence[Key]) -> bool:
    """Whether an edit of an unknown factor is a whole table, and no slip in a known one's name."""
    if not (isinstance(name, str) and hasattr(levels, "items") and len(levels)):
        return False
    by_name = {folded(key.name): key for key in keys}
    if len(parts := factor_parts(name)) > 1:
        return len(levels) > 1 or all(folded(part) in by_name for part in parts)
    alike = difflib.get_close_matches(folded(name), by_name, cutoff=0.75)
    listed = [level for level, _ in levels.items()]
    return len(listed) > 1 and not any(
        all(by_name[other].find(level) >= 0 for level in listed) for other in alike
    )


def with_factor(tariff: Any, name: str, levels: Any) -> Any:
    """The tariff with a table for one more column, or for one more interaction."""
    entries = nested_listing({name: levels}).tables[0][1]
    keys, tables = list(tariff.keys), list(tariff.tables.values())
    table = added_table(name, entries, keys, tables)
    note = Note("edited", f"Added the factor {quoted(name)}, with {len(entries):,} levels.")
    return tariff.changed([note], keys=keys, tables=[*tables, table])


def with_split_bands(tariff: Any, factor: str, levels: Any) -> tuple[Any, Any]:
    """The tariff with the new bands among a factor's edited `levels`, and the edits of those.

    The split itself changes no premium: interactions and curves are split with the table.
    """
    k, *others = tariff.tables[factor].keys
    if others or not hasattr(levels, "items"):
        return tariff, levels
    key, parents, pieces = _split_key(tariff.keys[k], [level for level, _ in levels.items()])
    if not pieces:
        return tariff, levels
    edits: dict[Any, Any] = {}
    for level, value in levels.items():
        for piece in pieces.get(level, [level]):
            if edits.setdefault(piece, value) != value:
                raise JaxcredError(f"The edits name {quoted(piece)} of {quoted(factor)} twice.")
    curves = [
        curve._replace(coefficients=curve.coefficients.take(parents, curve.keys.index(k)))
        if k in curve.keys
        else curve
        for curve in tariff.curves
    ]
    made = tariff.changed(
        [Note("edited", f"Split the bands of {quoted(factor)} at {listing(pieces, limit=20)}.")],
        keys=[*tariff.keys[:k], key, *tariff.keys[k + 1 :]],
        tables=[_with_split_axis(table, k, parents) for table in tariff.tables.values()],
        curves=curves,
    )
    return made, edits


def _split_key(key: Key, levels: Sequence[Any]) -> tuple[Key, np.ndarray, dict[Any, list[str]]]:
    """Cut a key's bands at the ends of those `levels` that are new bands, such as "18-21".

    It returns the new key, each of its levels' place in the old one, and each new band's pieces.
    """
    old = key.bands() or []
    names = [x for x in levels if old and isinstance(x, str) and key.find(x) < 0 and named_band(x)]
    typed = typed_bands(names, None, lambda i: "the edits", has_other=True) if names else None
    if typed is None:
        return key, np.arange(0), {}
    wanted = {name: band for name, band in zip(names, typed.bands, strict=True) if band}
    for name, band in wanted.items():
        ends = np.array([end for end in (band.first, band.last) if abs(end) < 1e300])
        if (find_bands(old, ends) < 0).any():
            raise JaxcredError(
                f"{quoted(name)} reaches outside the bands of {quoted(key.name)}, "
                f"{listing(key.shown_labels().tolist(), limit=10)}: an edit can only split them."
            )
    edges = [end for band in (*old, *wanted.values()) for end in band[:2] if math.isfinite(end)]
    is_whole = key.whole or (bool(key.between) and not np.any(np.array(edges) % 1))
    rows: list[tuple[Any, Band, int]] = []
    pieces: dict[Any, list[str]] = {name: [] for name in wanted}
    for place, band in enumerate(old):
        cut = _cut(band, wanted, is_whole, typed.between)
        for piece, owner in cut:
            label = key.labels[place] if len(cut) == 1 else _label(piece, is_whole)
            if len(cut) > 1 and owner and _holds(piece, wanted[owner]):
                label = owner
            rows.append((label, piece, place))
            if owner:
                pieces[owner].append(label)
    labels, bands, parents = map(list, zip(*rows, strict=True))
    parents += range(len(old), len(key.labels) + (key.unlisted == "new"))
    new = key._replace(
        labels=pd.Index([*map(str, labels), *key.labels[len(old) :]]),
        band=None,
        base=parents.index(key.base),
        typed=True,
        bounds=bands,
    )
    return new, np.array(parents), pieces


def _holds(outer: Band, inner: Band) -> bool:
    return outer.first <= inner.first and inner.last <= outer.last


def _cut(
    band: Band, wanted: dict[str, Band], is_whole: bool, between: list[tuple[float, float]]
) -> list[tuple[Band, str]]:
    """A band's pieces in order, each with the wanted band that it lies in, if any."""
    pieces, rest = [], [band]
    for name, new in sorted(wanted.items(), key=lambda item: item[1].first):
        if inside := common_bands([rest, [new]]) if rest else []:
            below = Band(-math.inf, new.low, False, not new.includes_low)
            above = Band(new.high, math.inf, not new.includes_high, False)
            if new.low > -math.inf:
                pieces += [(piece, "") for piece in common_bands([rest, [below]])]
            pieces.append((inside[0], name))
            rest = common_bands([rest, [above]]) if new.high < math.inf else []
    pieces += [(piece, "") for piece in rest]

    def is_sliver(piece: Band, owner: str) -> bool:
        """Such as (21, 22), between 18-21 and 22-25. It joins the piece beside it."""
        return not owner and (piece[:2] in between or (is_whole and piece.whole_name is None))

    joined: list[tuple[Band, str]] = []
    for piece, owner in pieces:
        if joined and (is_sliver(piece, owner) or is_sliver(*joined[-1])):
            last, last_owner = joined.pop()
            piece = last._replace(high=piece.high, includes_high=piece.includes_high)
            owner = owner or last_owner
        joined.append((piece, owner))
    return joined


def _label(band: Band, is_whole: bool) -> str:
    return (is_whole and band.whole_name) or str(band)


def _with_split_axis(table: Table, k: int, parents: np.ndarray) -> Table:
    """Each piece has its band's relativity. How the experience divides among them is unknown."""
    if k not in table.keys:
        return table
    axis = table.keys.index(k)
    shape = [-1 if j == axis else 1 for j in range(len(table.keys))]
    is_piece = (np.bincount(parents)[parents] > 1).reshape(shape)

    def taken(values: Any) -> Any:
        return None if values is None else values.take(parents, axis)

    def unknown(values: np.ndarray) -> np.ndarray:
        return np.where(is_piece, np.nan, taken(values))

    return table._replace(
        logs=taken(table.logs),
        variances=taken(table.variances),
        weights=unknown(table.weights),
        edited=taken(table.edited),
        quantiles=table.quantiles and table.quantiles.take(parents),
        experience=table.experience and {n: unknown(v) for n, v in table.experience.items()},
        current=taken(table.current),
    )
