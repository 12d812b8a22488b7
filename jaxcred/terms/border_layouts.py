"""Borders in the forms that people keep them in, as two columns of labels."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError, quoted, warn
from jaxcred.tables.labels import spelling


def two_columns(name: str, given: Any) -> pd.DataFrame:
    """A row for each pair of neighbours. An area without any has a row with an empty cell."""
    if isinstance(given, str | os.PathLike):
        given = _from_file(given)
    if hasattr(given, "tocoo"):  # a sparse matrix
        cells = given.tocoo()
        return _from_cells(name, pd.RangeIndex(cells.shape[0]), cells.row, cells.col, cells.data)
    if isinstance(given, pd.Series) or (isinstance(given, Mapping) and _is_by_area(given)):
        given = [(area, _as_list(others)) for area, others in given.items()]
    if isinstance(given, list | tuple) and all(type(row) in (list, tuple) for row in given):
        width = max(map(len, given), default=0)  # pandas wants rows of one length
        given = [[*row, *[None] * (width - len(row))] for row in given]
    try:
        table = pd.DataFrame(given)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if (pairs := _from_matrix(name, table)) is not None:
        return pairs
    is_empty = table.astype(object).map(lambda cell: isinstance(cell, str) and not cell.strip())
    table = table.mask(is_empty.astype(bool)).dropna(how="all")
    if table.shape[1] > 2 and (narrow := _narrowed(name, table)) is not None:
        table = narrow
    if table.shape[1] != 2:
        raise JaxcredError(
            f"correlations[{quoted(name)}] must be a table with two columns of neighbouring "
            f"labels, but has {table.shape[1]} columns. It may also be a dict of each area's "
            "neighbours, or a symmetric matrix."
        )
    table = table.set_axis(["area", "neighbour"], axis=1).reset_index(drop=True)
    if table["neighbour"].dtype.kind == "O":
        table = table.assign(neighbour=table["neighbour"].astype(object).map(_unbracketed))
        table = table.explode("neighbour", ignore_index=True).infer_objects()
    # With each area named once, an empty cell means the area above. Else it marks an island.
    unnamed = table["neighbour"][table["area"].isna()].dropna()
    named = table.dropna().to_numpy(object).ravel()
    if len(unnamed) and set(map(spelling, unnamed)) & set(map(spelling, named)):
        table["area"] = table["area"].ffill()
    return table


def _from_file(path: Any) -> pd.DataFrame:
    from jaxcred.files.borders import read_unheaded_borders  # slow to import
    from jaxcred.files.read import read_table

    if (table := read_unheaded_borders(path)) is not None:
        return table
    table = read_table(path, text=map(str, read_table(path).columns))
    refuse_pair_as_header(table, os.path.basename(path))
    return table


def refuse_pair_as_header(table: pd.DataFrame, file: str) -> None:
    is_matrix = 3 < table.shape[1] <= len(table) + 1 <= table.shape[1] + 1
    areas = [] if is_matrix else [n for n in table.columns[:2] if table.isin([n]).any(axis=None)]
    if areas:
        raise JaxcredError(
            f"The first row of {quoted(file)} holds the area {quoted(areas[0])}, so it is a "
            "pair and no header: put a row with two names above it, such as area and neighbour."
        )


def _as_list(others: Any) -> list:
    return list(others) if pd.api.types.is_list_like(others) else [others]


def _is_by_area(given: Mapping) -> bool:
    """The keys of a dict of neighbours are areas. Those of a dict of columns are headings."""
    keys = set(map(spelling, given))
    listed = (_as_list(others) for others in given.values())
    if len(given) == 2 and min(map(len, listed)) > 1:  # such as the columns 0 and 1
        return False
    return any(spelling(x) in keys for others in given.values() for x in _as_list(others))


def _unbracketed(cell: Any) -> Any:
    """A list that was saved as text, such as "[1, 5]" or "['a', 'b']"."""
    if not (isinstance(cell, str) and cell[:1] + cell[-1:] in ("[]", "{}")):
        return cell
    parts = cell[1:-1].split("," if "," in cell else None if "'" not in cell else "' '")
    return [label for part in parts if (label := part.strip(" '\""))]


def _numbers(table: pd.DataFrame) -> np.ndarray:
    """NaN for text that is no number."""
    if all(kind.kind in "biuf" for kind in table.dtypes):
        return table.to_numpy(float, na_value=np.nan)
    texts = pd.Series(table.to_numpy(object).ravel()).astype(str).str.replace(",", ".")
    return pd.to_numeric(texts, errors="coerce").to_numpy(float).reshape(table.shape)


def _from_matrix(name: str, table: pd.DataFrame) -> pd.DataFrame | None:
    """An adjacency matrix, labelled by its headings, and perhaps by a first column too."""
    headings = list(map(spelling, table.columns))
    areas = table.columns
    if table.shape[1] == len(table) + 1 > 3:
        rows, areas, table = table.iloc[:, 0], areas[1:], table.iloc[:, 1:]
        if sorted(map(spelling, rows)) != sorted(headings[1:]):
            return None
        table = table.set_axis(list(map(spelling, rows))).loc[headings[1:]]
    elif table.shape[1] != len(table) or len(table) < 3:
        return None
    elif sorted(map(spelling, table.index)) == sorted(headings):
        table = table.set_axis(list(map(spelling, table.index))).loc[headings]
    values = _numbers(table.fillna(0).replace("", 0))
    is_linked = values != 0
    is_triangle = not (np.tril(is_linked, -1).any() and np.triu(is_linked, 1).any())
    is_regular = is_triangle or (is_linked == is_linked.T).all() or np.isin(values, (0, 1)).all()
    if np.isnan(values).any() or not is_regular or (is_linked.all() and len(values) < 5):
        return None
    one, other = np.nonzero(is_linked)
    return _from_cells(name, areas, one, other, values[is_linked])


def _from_cells(
    name: str, areas: pd.Index, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    kept = (weights != 0) & (rows != columns)
    _check_weights(name, weights[kept])
    one, other = (np.append(side[kept], np.arange(len(areas))) for side in (rows, columns))
    return pd.DataFrame({"area": areas[one], "neighbour": areas[other]})


def _check_weights(name: str, weights: np.ndarray) -> None:
    if not (weights > 0).all():
        raise JaxcredError(
            f"The graph {quoted(name)} has a weight that is missing or negative: give 1 for a "
            "border and 0 for none."
        )
    if len(np.unique(weights)) > 1:
        warn(
            f"The graph {quoted(name)} has weights from {weights.min():.4g} to {weights.max():.4g}"
            ", but mrf counts every border alike: each pair with a weight above 0 is one."
        )


def _narrowed(name: str, table: pd.DataFrame) -> pd.DataFrame | None:
    """The pairs in a table with names beside codes, with a row for each area, or with weights."""
    numbers = _numbers(table)
    has_numbers = [bool(np.isfinite(column).any()) for column in numbers.T]
    if has_numbers[:4] == [False, True, False, True]:  # the US Census's counties
        return table.iloc[:, [1, 3]]
    rows = [[cell for cell in row if not pd.isna(cell)] for row in table.to_numpy(object)]
    pairs = {(spelling(row[0]), spelling(other)) for row in rows for other in row[1:]}
    if table.iloc[:, 0].is_unique and all(pair[::-1] in pairs for pair in pairs):
        return pd.DataFrame([(row[0], row[1:]) for row in rows])
    if table.shape[1] > 3 or not has_numbers[2]:
        return None
    weights, is_pair = numbers[:, 2], table.iloc[:, 1].notna().to_numpy()
    _check_weights(name, weights[is_pair & (weights != 0)])
    linked, apart = table.iloc[weights != 0, :2], table.iloc[weights == 0]
    lone = [apart.iloc[:, [j, j]].set_axis(linked.columns, axis=1) for j in range(2)]
    return pd.concat([linked, *lone]) if len(apart) else linked
