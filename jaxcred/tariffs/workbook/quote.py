"""A workbook's sheet that prices one policy, by formulas that look into the factors' sheets.

It works as `predict` does: first it finds the policy's level of each key, in a cell of its own,
and then each table's row by those levels.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.tables.columns import folded
from jaxcred.tariffs.amounts import BASE_RATE, FEE, MINIMUM, ROW_NAMES
from jaxcred.tariffs.keys import NEW, Key
from jaxcred.tariffs.sizes import size_name
from jaxcred.tariffs.workbook.cells import Formula, Page, cell_label
from jaxcred.tariffs.workbook.quote_levels import level_formula, neighbour_formulas

FIRST_INPUT = 5  # its row
HEADINGS = ("Policy", "Multiplier", "For a unit of exposure", "Level found")
_INTERPOLATED = "Between two listed values, so only close to the saved tariff's."
_AS_NEW = "Not listed, so priced as new."


def input_names(key: Key) -> list[str]:
    """The level of an expression that is no band, such as I(age < 30), is asked for as such."""
    return [key.name] if key.band is not None and not key.bands() else key.columns


def base_policy(keys: list[Key]) -> dict[str, Any]:
    """A value for each input. A listed value goes before a band, and an inner group last."""
    values: dict[str, Any] = {}
    for key in sorted(keys, key=lambda key: (not key.bands(), len(key.columns))):
        bands = key.bands() or []
        place = key.base if key.base < len(bands or key.labels) else 0
        level: Any = bands[place].example if bands else key.labels[place]
        parts = level if isinstance(key.labels, pd.MultiIndex) else (level,)
        values |= dict(zip(map(folded, input_names(key)), parts, strict=True))
    spelled: dict[str, str] = {}
    for name in (name for key in keys for name in input_names(key)):
        spelled.setdefault(folded(name), name)
    return {name: cell_label(values[same]) for same, name in spelled.items()}


def quote_rows(tariff: Any, pages: Mapping[str, Page]) -> tuple[list[list[Any]], int]:
    """The sheet's cells, and how many inputs it has."""
    inputs = base_policy(tariff.keys)
    sizes = [size_name(term) for term in tariff.size_terms]
    inputs |= {name: 1.0 for name in sizes if folded(name) not in map(folded, inputs)}
    at = {folded(name): f"$B${row}" for row, name in enumerate(inputs, FIRST_INPUT)}
    first = FIRST_INPUT + len(inputs) + 2  # the base rate's row
    fee = first + 1 + len(pages) + len(sizes) + 2
    workings, found = _levels_found(tariff, pages, at, fee + 4)
    multipliers: list[list[Any]] = [[BASE_RATE, _amount(tariff, BASE_RATE)]]
    for factor, page in pages.items():
        multipliers.append([factor, *_look_up(tariff, factor, page, at, found)])
    for name in sizes:
        cell = at[folded(name)]
        multipliers.append([name, Formula(f"=IF(AND(ISNUMBER({cell}),{cell}>=0),{cell},NA())")])
    cells = [f"B{first + i}" for i in range(len(multipliers))]
    rate = f"MAX({'*'.join(cells[: 1 + len(pages)])}+B{fee},B{fee + 1})"
    premium = Formula("=" + "*".join([rate, *cells[1 + len(pages) :]]))
    rows: list[list[Any]] = [
        ["Quote", None, "Type a policy into the shaded cells."],
        ["Premium", premium, "#N/A means that a table lacks the policy's value."],
        [],
        [HEADINGS[0], "Value"],
        *([name, value] for name, value in inputs.items()),
        [],
        [HEADINGS[1], "Value"],
        *multipliers,
        [],
        [HEADINGS[2], "Value"],
        [ROW_NAMES[FEE], _amount(tariff, FEE), "Added to the base rate times the relativities."],
        [ROW_NAMES[MINIMUM], _amount(tariff, MINIMUM), "The least that this sum can be."],
        [],
        [HEADINGS[3], "Value"],
        *workings,
    ]
    return rows, len(inputs)


def _amount(tariff: Any, kind: str) -> Formula:
    """From the first sheet, where a fee or a minimum that has no row is 0."""
    name = ROW_NAMES[kind]
    is_also_factor = any(factor.casefold() == name for factor in tariff.tables)
    only = ',Tariff!$B:$B,"all"' * is_also_factor
    return Formula(f'=SUMIFS(Tariff!$C:$C,Tariff!$A:$A,"{name}"{only})')


def _levels_found(
    tariff: Any, pages: Mapping[str, Page], at: Mapping[str, str], start: int
) -> tuple[list[list[Any]], dict[int, list[str]]]:
    """Rows from `start` on, and each key's cells among them.

    A key has a level for each of its columns. A number has the listed ones on each side.
    """
    rows: list[list[Any]] = []
    found: dict[int, list[str]] = {}
    for factor in sorted(pages, key=lambda name: len(tariff.tables[name].keys)):
        column = 0
        for k in tariff.tables[factor].keys:
            key, names = tariff.keys[k], input_names(tariff.keys[k])
            if k not in found:
                values = [at[folded(name)] for name in names]
                if key.is_scale:
                    names = [f"{key.name}, {side}" for side in ("at or below", "at or above")]
                    formulas = neighbour_formulas(pages[factor], column, values[0])
                else:
                    places = enumerate(values, column)
                    formulas = [level_formula(key, pages[factor], *place) for place in places]
                found[k] = [f"$B${start + len(rows) + i}" for i in range(len(names))]
                rows += [[name, Formula(f"={f}")] for name, f in zip(names, formulas, strict=True)]
            column += len(input_names(key))
    return rows, found


def _look_up(
    tariff: Any, factor: str, page: Page, at: Mapping[str, str], found: Mapping[int, list[str]]
) -> list[Formula]:
    """A relativity's formula, and perhaps that of a remark on it.

    SUMPRODUCT and EXACT, unlike VLOOKUP, take no label for a pattern, and need no sorted rows.
    Between listed numbers the relativity is Π corner^share, which interpolates its logarithm.
    """
    table, values, column = tariff.tables[factor], page.cells("relativity"), 0
    sides: list[list[tuple[str, str]]] = []  # for each key: the rows' test, and their share
    inexact = []
    for axis, k in enumerate(table.keys):
        key, cells = tariff.keys[k], found[k]
        if key.is_scale:
            value, (low, high) = at[folded(key.columns[0])], cells
            share, is_exact = _share(key, table, axis, value, low, high)
            tests = [f"ISNUMBER({page.cells(column)})*({page.cells(column)}={c})" for c in cells]
            sides.append([(tests[0], f"(1-{share})"), (tests[1], share)])
            inexact += [f"{low}<>{high}"] * (not is_exact)
        else:
            tests = [f'EXACT({page.cells(j)}&"",{c})' for j, c in enumerate(cells, column)]
            sides.append([("*".join(tests), "")])
        column += len(input_names(key))
    otherwise, remarks = "NA()", []
    key, cells = tariff.keys[table.keys[0]], found[table.keys[0]]
    if len(table.keys) == 1 and key.unlisted == "new":
        listed = f'SUMPRODUCT({sides[0][0][0]}*({values}>0))=1,{cells[0]}<>"{NEW}"'
        remarks = [f'=IF(AND({listed}),"","{_AS_NEW}")']
        otherwise = f'SUMPRODUCT(EXACT({page.cells(0)},"{NEW}")*{values})'
    corners = []
    for corner in itertools.product(*sides):
        match = "*".join([*(test for test, _ in corner), f"({values}>0)"])
        power = "*".join(share for _, share in corner if share)
        relativity = f"IF(SUMPRODUCT({match})=1,SUMPRODUCT({match}*{values}),{otherwise})"
        corners.append(relativity + f"^({power})" * bool(power))
    formula = "*".join(corners)
    if len(table.keys) == 1 and key.is_scale:
        formula = _continued(tariff, factor, page, at[folded(key.columns[0])], formula)
    if inexact:
        remarks = [f'=IFERROR(IF(OR({",".join(inexact)}),"{_INTERPOLATED}",""),"")']
    return [Formula(text) for text in (f"={formula}", *remarks)]


def _is_straight(x: np.ndarray, logs: np.ndarray) -> bool:
    """Whether the logarithms lie on a line in x, along their last axis."""
    line = logs[..., :1] + (logs[..., -1:] - logs[..., :1]) * (x - x[0]) / (x[-1] - x[0] or 1)
    return len(x) > 2 and np.allclose(line, logs, 0, 1e-11)


def _is_power(key: Key, logs: np.ndarray) -> bool:
    listed = key.labels.to_numpy(float)
    return listed[0] > 0 and not _is_straight(listed, logs) and _is_straight(np.log(listed), logs)


def _share(key: Key, table: Any, axis: int, value: str, low: str, high: str) -> tuple[str, bool]:
    """How far the number is from `low` to `high`, and whether that gives `predict`'s relativity."""
    logs = np.moveaxis(table.logs, axis, -1)
    is_power = _is_power(key, logs)
    share = f"({value}-{low})/({high}-{low})"
    if is_power:
        share = f"LN({value}/{low})/LN({high}/{low})"
    is_exact = table.edited is None if is_power else _is_straight(key.labels.to_numpy(float), logs)
    return f"IF({low}={high},0,{share})", is_exact


def _continued(tariff: Any, factor: str, page: Page, value: str, inside: str) -> str:
    """Beyond its table, a term such as `age` or `log(power)` goes on with its fitted slope."""
    (key,), logs = tariff.keys_of(factor), tariff.tables[factor].logs
    listed, is_power = key.labels.to_numpy(float), _is_power(key, logs)
    x = np.log(listed) if is_power else listed
    curves = [c for c in tariff.curves if any(key.columns[0] in e.columns for e in c.expressions)]
    plain = {key.columns[0], f"`{key.columns[0]}`"}
    terms = {f"log({name})" for name in plain} if is_power else plain
    texts = {e.text for c in curves for e in c.expressions if key.columns[0] in e.columns}
    is_smooth = any(key.columns[0] in surface.columns for surface in tariff.surfaces)
    if is_smooth or not (texts and texts <= terms and _is_straight(x, logs)):
        return inside
    slope, numbers = float((logs[-1] - logs[0]) / (x[-1] - x[0])), page.cells(0)
    end = f"IF({value}<MIN({numbers}),MIN({numbers}),MAX({numbers}))"
    distance = f"LN({value}/{end})" if is_power else f"({value}-{end})"
    beyond = f"INDEX({page.cells('relativity')},MATCH({end},{numbers},0))*EXP({slope!r}*{distance})"
    is_beyond = f"AND(ISNUMBER({value}),OR({value}<MIN({numbers}),{value}>MAX({numbers})))"
    return f"IF({is_beyond},{beyond},{inside})"
