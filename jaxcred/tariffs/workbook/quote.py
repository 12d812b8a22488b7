"""A workbook's sheet that prices one policy, by formulas that look into the factors' sheets."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter

from jaxcred.tariffs.keys import Key
from jaxcred.tariffs.sizes import size_name
from jaxcred.tariffs.workbook.cells import Formula, cell_label

FIRST_INPUT = 5  # its row
_SPARE_ROWS = 100  # below a table, for levels that are added to it
_BASE_RATE = '=INDEX(Tariff!$C:$C,MATCH("base rate",Tariff!$A:$A,0))'
_INTERPOLATED = "Between two listed values, so only close to the saved tariff's."


class Page(NamedTuple):
    """A factor's sheet."""

    name: str
    table: pd.DataFrame

    def cells(self, column: int | str) -> str:
        """A column's range, by its position or by its last heading of that name."""
        if isinstance(column, str):
            column = max(j for j, name in enumerate(self.table.columns) if name == column)
        letter = get_column_letter(column + 1)
        return f"'{self.name}'!${letter}$2:${letter}${len(self.table) + 1 + _SPARE_ROWS}"


def _input_names(key: Key) -> list[str]:
    """The level of an expression that is no band, such as I(age < 30), is asked for as such."""
    return [key.name] if key.band is not None and not key.bands() else key.columns


def base_policy(keys: list[Key]) -> dict[str, Any]:
    """A value for each input. A listed value goes before a band, and an inner group last."""
    values: dict[str, Any] = {}
    for key in sorted(keys, key=lambda key: (not key.bands(), len(key.columns))):
        place = key.base if key.base < len(key.labels) else 0
        level: Any = bands[place].example if (bands := key.bands()) else key.labels[place]
        parts = level if isinstance(key.labels, pd.MultiIndex) else (level,)
        values |= dict(zip(_input_names(key), parts, strict=True))
    return {name: cell_label(values[name]) for key in keys for name in _input_names(key)}


def quote_rows(tariff: Any, pages: Mapping[str, Page]) -> tuple[list[list[Any]], int]:
    """The sheet's cells, and how many inputs it has."""
    inputs = base_policy(tariff.keys)
    sizes = [size_name(term) for term in tariff.size_terms]
    inputs |= {name: 1.0 for name in sizes if name not in inputs}
    at = {name: f"$B${row}" for row, name in enumerate(inputs, FIRST_INPUT)}
    multipliers: list[list[Any]] = [["base rate", Formula(_BASE_RATE)]]
    for factor, page in pages.items():
        multipliers.append([factor, *_look_up(tariff.keys_of(factor), page, at)])
    multipliers += [[n, Formula(f"=IF(ISNUMBER({at[n]}),{at[n]},NA())")] for n in sizes]
    first = FIRST_INPUT + len(inputs) + 2
    product = "*".join(f"B{first + i}" for i in range(len(multipliers)))
    rows: list[list[Any]] = [
        ["Quote", None, "Type a policy into the shaded cells."],
        ["Premium", Formula(f"={product}"), "#N/A means that a table lacks the policy's value."],
        [],
        ["Policy", "Value"],
        *([name, value] for name, value in inputs.items()),
        [],
        ["Multiplier", "Value"],
        *multipliers,
    ]
    return rows, len(inputs)


def _look_up(keys: list[Key], page: Page, at: Mapping[str, str]) -> list[Formula]:
    """A relativity's formula, and perhaps that of a remark on it.

    SUMPRODUCT and EXACT, unlike VLOOKUP, take no label for a pattern, and need no sorted rows.
    """
    values, tests, column = page.cells("relativity"), [], 0
    for key in keys:
        for name in _input_names(key):
            tests.append(_test(key, page, column, at[name]))
            column += 1
    match = "*".join([*tests, f"({values}>0)"])
    otherwise, remarks = "NA()", []
    if len(keys) == 1 and keys[0].unlisted == "new":
        filled = ",".join(f'{at[name]}<>""' for name in _input_names(keys[0]))
        new = f'SUMPRODUCT(EXACT({page.cells(0)},"(new)")*{values})'
        otherwise = f"IF(AND({filled}),{new},NA())"
        remarks = [Formula(f'=IF(SUMPRODUCT({match})=1,"","Not listed, so priced as new.")')]
    elif len(keys) == 1 and keys[0].is_scale and len(page.table) > 1:
        otherwise, is_exact = _interpolation(page, at[keys[0].columns[0]])
        remarks = [Formula(f'=IF(SUMPRODUCT({match})=1,"","{_INTERPOLATED}")')] * (not is_exact)
    return [
        Formula(f"=IF(SUMPRODUCT({match})=1,SUMPRODUCT({match}*{values}),{otherwise})"),
        *remarks,
    ]


def _test(key: Key, page: Page, column: int, value: str) -> str:
    """1 in the rows whose level is the policy's."""
    if bands := key.bands():
        tests = [f"ISNUMBER({value})"]
        for side, (word, sign) in enumerate((("from", "<"), ("to", ">"))):
            ends, flags = page.cells(f"{key.name} {word}"), f"{key.name} includes {word}"
            if flags in page.table:
                tests.append(f"(({ends}{sign}{value})+({ends}={value})*{page.cells(flags)})")
            else:
                closed = any(band[2 + side] and np.isfinite(band[side]) for band in bands)
                tests.append(f"({ends}{sign}{'=' * closed}{value})")
        return "*".join(tests)
    if key.is_scale or key.unlisted == "map":
        return f"ISNUMBER({value})*({page.cells(column)}={value})"
    if key.typed:
        return f"EXACT(UPPER({page.cells(column)}),UPPER({value}))"
    return f"EXACT({page.cells(column)},{value})"


def _interpolation(page: Page, value: str) -> tuple[str, bool]:
    """log(relativity) between two listed numbers: linear in them, or else in their logarithms."""
    listed, logs = (
        page.table.iloc[:, 0].to_numpy(float),
        np.log(page.table["relativity"].to_numpy()),
    )

    def is_straight(x: np.ndarray) -> bool:
        return len(x) > 2 and np.allclose(np.interp(x, x[[0, -1]], logs[[0, -1]]), logs, 0, 1e-11)

    is_power = listed[0] > 0 and is_straight(np.log(listed))
    numbers, values = page.cells(0), page.cells("relativity")
    ends = (
        f"LARGE({numbers},SUMPRODUCT(({numbers}>{value})*({values}>0))+1)",
        f"SMALL({numbers},SUMPRODUCT(({numbers}<{value})*({values}>0))+1)",
    )
    x, low, high = (f"LN({term})" if is_power else term for term in (value, *ends))
    below, above = (f"INDEX({values},MATCH({end},{numbers},0))" for end in ends)
    between = f"{below}*({above}/{below})^(({x}-{low})/({high}-{low}))"
    inside = f"AND(ISNUMBER({value}),{value}>MIN({numbers}),{value}<MAX({numbers}))"
    return f"IF({inside},{between},NA())", is_power or is_straight(listed)
