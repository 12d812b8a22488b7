"""`jaxcred.one_way`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.formulas.arithmetic import row_values
from jaxcred.tables.banding import table_levels
from jaxcred.tables.codes import Levels, cross
from jaxcred.tables.columns import as_frame, is_numeric, numbers, refuse_rows
from jaxcred.tables.errors import JaxcredError, choose, quoted

_RATIOS = {
    "frequency": ("claims", "exposure"),
    "severity": ("amount", "claims"),
    "pure_premium": ("amount", "exposure"),
    "loss_ratio": ("amount", "premium"),
}


def one_way(
    data: Any,
    by: Any,
    *,
    exposure: Any = None,
    claims: Any = None,
    amount: Any = None,
    premium: Any = None,
    bands: Any = None,
) -> pd.DataFrame:
    """Tabulate exposure, claims and their ratios by the levels of a rating factor.

    Each total is given as a column, an array or arithmetic on columns.

    Parameters
    ----------
    data : table
        The policies, one in each row.
    by : str, array, or list of two str
        The column whose levels make the rows, or two columns. Missing values are a level, which
        comes last.
    exposure : str or array, optional
        Each row's exposure, such as policy years. By default 1.
    claims : str or array, optional
        Each row's number of claims.
    amount : str or array, optional
        What those claims cost.
    premium : str or array, optional
        Each row's earned premium.
    bands : int, list or dict, optional
        Cuts numbers into that many ranges of about equal exposure, or at a list of rising edges. By
        default each value is a level, but fractions with more than 100 values get 10 ranges. A dict
        gives them by column.

    Returns
    -------
    pandas.DataFrame
        Each level's count of `policies`, its totals, and the ratios that they allow: `frequency`
        (claims / exposure), `severity` (amount / claims), `pure_premium` (amount / exposure) and
        `loss_ratio` (amount / premium).

    Examples
    --------
    >>> jc.one_way(jc.datasets.motor(), "usage", exposure="exposure", claims="claims").round(3)
              policies  exposure  claims  frequency
    usage
    business       729   586.246   146.0      0.249
    commute       2262  1836.904   343.0      0.187
    private       2009  1627.650   246.0      0.151
    """
    frame = as_frame(data)
    sources = {"exposure": 1.0 if exposure is None else exposure}
    sources |= {"claims": claims, "amount": amount, "premium": premium}
    amounts = {
        role: checked_amounts(frame, source, role, signed=role in ("amount", "premium"))
        for role, source in sources.items()
        if source is not None
    }
    codes, index = grouped(frame, by, amounts["exposure"], bands)
    table = pd.DataFrame({"policies": np.bincount(codes, minlength=len(index))}, index)
    for role, values in amounts.items():
        table[role] = np.bincount(codes, values, len(index))
    for name, (above, below) in _RATIOS.items():
        if above in table and below in table:
            table[name] = table[above] / table[below].where(table[below] != 0)
    return table


def checked_amounts(
    frame: pd.DataFrame, source: Any, role: str, signed: bool = False
) -> np.ndarray:
    """A finite number for each row, which is not negative unless it is `signed`."""
    column = row_values(frame, source, role)
    values = numbers(column, column.name)
    bad = ~np.isfinite(values) if signed else ~((values >= 0) & (values < np.inf))
    name = role if column.name == role else f"{role} {quoted(column.name)}"
    problem = f"The {name} is missing{'' if signed else ', negative'} or infinite"
    refuse_rows(bad, frame.index, problem, "correct or remove them")
    return values


def grouped(frame: pd.DataFrame, by: Any, volumes: np.ndarray, bands: Any) -> Levels:
    """Each row's level of one column, or its combination of two."""
    is_list = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
    if is_list and not 1 <= len(by) <= 2:
        raise JaxcredError(f"by takes one column or two, not {len(by):,}.")
    columns = [row_values(frame, source, "level") for source in (by if is_list else [by])]
    if not is_list and isinstance(by, pd.Series) and by.name is not None:
        columns[0] = columns[0].rename(by.name)
    if isinstance(bands, Mapping):
        for name in bands:
            choose("column in bands", name, [values.name for values in columns])
    else:  # it is for the numbers among two columns
        numeric = [values for values in columns if is_numeric(values)]
        bands = {values.name: bands for values in numeric or columns}
    axes = [table_levels(values, volumes, bands.get(values.name)) for values in columns]
    if len(axes) == 1:
        return axes[0]
    codes, example = cross((axis.codes for axis in axes), (len(axis.labels) for axis in axes))
    labels, names = [axis.labels for axis in axes], [axis.labels.name for axis in axes]
    return Levels(codes, pd.MultiIndex(labels, [a.codes[example] for a in axes], names=names))
