"""Formulas that find a policy's level on a factor's sheet, by the rules of `Key.locate`."""

import numpy as np
import pandas as pd

from jaxcred.tables.labels import spelling, truth
from jaxcred.tariffs.keys import NEW, Key
from jaxcred.tariffs.table import table_index
from jaxcred.tariffs.workbook.cells import OPEN_END, Page

_LISTED_GAPS = 200  # a formula has at most 8,192 characters


def look_up_columns(keys: list[Key]) -> pd.DataFrame:
    """What a sheet needs beside its labels: bands' ends, and the numbers behind codes like 01."""
    index, columns = table_index(keys), {}
    first = 0
    for key in keys:
        if bands := key.bands():
            places = key.labels.get_indexer(index.get_level_values(first))
            places = np.where(places < len(bands), places, -1)
            ends = np.array([*bands, [np.nan, np.nan, 0, 0]], float)
            for side, word in enumerate(("from", "to")):
                columns[f"{key.name} {word}"] = np.clip(ends[places, side], -OPEN_END, OPEN_END)
            for side, word in enumerate(("from", "to")):
                if len(set(ends[np.isfinite(ends[:, side]), 2 + side])) > 1:
                    columns[f"{key.name} includes {word}"] = ends[places, 2 + side]
        for j in range(first, first := first + key.labels.nlevels):
            labels = index.get_level_values(j)
            if not bands and labels.dtype.kind == "O" and (numbers := _as_numbers(labels)).any():
                columns[f"{labels.name} as a number"] = np.where(numbers, _parsed(labels), np.nan)
    return pd.DataFrame(columns, pd.RangeIndex(len(index)))


def _parsed(labels: pd.Index) -> np.ndarray:
    return pd.to_numeric(labels.astype(str), errors="coerce").to_numpy(float)


def _as_numbers(labels: pd.Index) -> np.ndarray:
    """Which labels are text that a number matches, though it is spelled otherwise."""
    distinct = labels.unique()
    numbers = _parsed(distinct)
    is_alone = ~pd.Index(numbers).duplicated(keep=False) & (abs(numbers) < 1e15)
    differs = [
        isinstance(t, str) and t != spelling(n)
        for t, n in zip(distinct, numbers.tolist(), strict=True)
    ]
    return (is_alone & differs)[distinct.get_indexer(labels)]


def level_formula(key: Key, page: Page, column: int, value: str) -> str:
    """The level, as the text of its cell in `column`, of the policy's `value`."""
    labels = page.cells(column)
    number = f'IFERROR({value}+0,"")'
    is_number = f"ISNUMBER({number})"

    def loose(text: str) -> str:
        return f'SUBSTITUTE(SUBSTITUTE(UPPER({text}&"")," ",""),"–","-")'

    tests = [f'EXACT({labels}&"",{value}&"")']
    listed = page.table.iloc[:, column].drop_duplicates().tolist()
    if truths := {truth(label) for label in listed[:33]} - {None}:
        for meaning, words in ((True, ("YES", "TRUE")), (False, ("NO", "FALSE"))):
            said = [f'UPPER(TRIM({value}))="{word}"' for word in words]
            said.append(f"AND(ISLOGICAL({value}),{value}={str(meaning).upper()}())")
            if all(truth(label) is not None for label in key.labels):  # TRUE may be stored as 1
                said.append(f'{value}&""="{meaning:d}"')
            rows = "+".join(f'EXACT(UPPER({labels}),"{word}")' for word in words)
            tests += [f"OR({','.join(said)})*({rows})"] * (meaning in truths)
    if key.typed:
        tests.append(f"EXACT({loose(labels)},{loose(value)})")
    otherwise = f'"{NEW}"' if key.unlisted == "new" else "NA()"
    if key.bands():
        tests.append(f"{is_number}*{_in_band(key, page, number)}")
        if key.between and key.unlisted == "new":
            gaps = key.between if len(key.between) <= _LISTED_GAPS else _hull(key.between)
            lows, highs = (",".join(map(repr, ends)) for ends in zip(*gaps, strict=True))
            inside = f"SUMPRODUCT(({{{lows}}}<{number})*({{{highs}}}>{number}))>0"
            otherwise = f"IF({inside},NA(),{otherwise})"
    else:
        if any(not isinstance(label, str | bool) for label in listed):
            tests.append(f"{is_number}*ISNUMBER({labels})*({labels}={number})")
        if (heading := f"{page.table.columns[column]} as a number") in page.table:
            numbers, is_code = page.cells(heading), f'ISERROR(FIND(".",{value}))'
            applies = f"OR(ISNUMBER({value}),{is_code})" if key.typed else f"ISNUMBER({value})"
            tests.append(f"{applies}*ISNUMBER({numbers})*({numbers}={number})")
    formula = otherwise
    for test in reversed(tests):
        last = f"SUMPRODUCT(MAX({test}*(ROW({labels})-1)))"
        formula = f'IF({last}>0,INDEX({labels},{last})&"",{formula})'
    return f'IF({value}&""="",NA(),{formula})'


def _hull(gaps: list[tuple[float, float]]) -> list[tuple[float, float]]:
    return [(min(low for low, _ in gaps), max(high for _, high in gaps))]


def _in_band(key: Key, page: Page, number: str) -> str:
    """1 in the rows whose band holds the number. An empty end is no 0."""
    bands, tests = key.bands() or [], [f"ISNUMBER({page.cells(f'{key.name} from')})"]
    for side, (word, sign) in enumerate((("from", "<"), ("to", ">"))):
        ends, flags = page.cells(f"{key.name} {word}"), f"{key.name} includes {word}"
        if flags in page.table:
            tests.append(f"(({ends}{sign}{number})+({ends}={number})*{page.cells(flags)})")
        else:
            closed = any(band[2 + side] and np.isfinite(band[side]) for band in bands)
            tests.append(f"({ends}{sign}{'=' * closed}{number})")
    return "*".join(tests)


def neighbour_formulas(page: Page, column: int, value: str) -> list[str]:
    """The listed numbers next to the policy's on each side. Both are it, if it is listed."""
    numbers = page.cells(column)
    inside = f"AND(ISNUMBER({value}),{value}>=MIN({numbers}),{value}<=MAX({numbers}))"
    return [
        f"IF({inside},{rank}({numbers},SUMPRODUCT(ISNUMBER({numbers})*({numbers}{sign}{value}))+1)"
        ",NA())"
        for rank, sign in (("LARGE", ">"), ("SMALL", "<"))
    ]
