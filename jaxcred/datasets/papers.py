"""Small published tables."""

import numpy as np
import pandas as pd


def car_insurance(rearranged: bool = False) -> pd.DataFrame:
    """Six classes of cars: Tables 2 and 6 of Garrido and Zhou (2009), ASTIN Bulletin 39(1).

    They took them from SAS Technical Report P-243 (1993), and added the territory.

    Parameters
    ----------
    rearranged : bool, default False
        Whether to give the claims of their Table 4 instead.

    Returns
    -------
    pandas.DataFrame
        Each class's number of `risks` and of `claims`, and its factors `car`, `age` and
        `territory`. Each factor's first level is the paper's base.

    Examples
    --------
    >>> jc.datasets.car_insurance()["claims"].tolist()
    [42, 37, 1, 101, 73, 14]
    """
    columns = {
        "risks": [500, 1200, 100, 400, 500, 300],
        "claims": [45, 108, 9, 36, 44, 26] if rearranged else [42, 37, 1, 101, 73, 14],
        "car": pd.Categorical(["small", "medium", "large"] * 2, ["small", "large", "medium"]),
        "age": pd.Categorical([1, 1, 1, 2, 2, 2], [2, 1]),
        "territory": ["rural", "urban"] * 3,
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, 7, name="class"))


def fluctuation_table() -> pd.DataFrame:
    """The classical table of the chance that a Poisson count lies within a tolerance of its mean.

    The figures are as printed in section 3.2.1 of the survey of credibility theory.
    `jaxcred.limited_fluctuation.probability` computes them.

    Returns
    -------
    pandas.DataFrame
        Probabilities from 0 to 1, with the expected `claims` in the rows and the `tolerance` in the
        columns.

    Examples
    --------
    >>> round(float(jc.datasets.fluctuation_table().loc[100, 0.05]), 4)
    0.3829
    """
    percent = [
        [24.82, 12.56, 6.30, 2.52, 1.26],
        [52.05, 27.63, 14.03, 5.64, 2.82],
        [68.27, 38.29, 19.74, 7.97, 3.99],
        [97.47, 73.64, 42.39, 17.69, 8.90],
        [99.84, 88.62, 57.08, 24.82, 12.56],
        [100, 99.96, 92.29, 52.05, 27.63],
        [100, 100, 98.76, 68.27, 38.29],
    ]
    claims = pd.Index([10, 50, 100, 500, 1_000, 5_000, 10_000], name="claims")
    tolerances = pd.Index([0.1, 0.05, 0.025, 0.01, 0.005], name="tolerance")
    return pd.DataFrame(np.divide(percent, 100), claims, tolerances)


def taylor_ashe() -> pd.DataFrame:
    """The run-off triangle of Taylor and Ashe (1983), on which reserving methods are often shown.

    Returns
    -------
    pandas.DataFrame
        A row for each of the 55 cells: its `origin` and `development` year, each from 1 to 10, and
        the amount `paid` in that year alone, not cumulated.

    Examples
    --------
    >>> int(jc.datasets.taylor_ashe()["paid"].sum())
    34358090
    """
    triangle = [
        [357848, 766940, 610542, 482940, 527326, 574398, 146342, 139950, 227229, 67948],
        [352118, 884021, 933894, 1183289, 445745, 320996, 527804, 266172, 425046],
        [290507, 1001799, 926219, 1016654, 750816, 146923, 495992, 280405],
        [310608, 1108250, 776189, 1562400, 272482, 352053, 206286],
        [443160, 693190, 991983, 769488, 504851, 470639],
        [396132, 937085, 847498, 805037, 705960],
        [440832, 847631, 1131398, 1063269],
        [359480, 1061648, 1443370],
        [376686, 986608],
        [344014],
    ]
    cells = [(i, j, paid) for i, row in enumerate(triangle, 1) for j, paid in enumerate(row, 1)]
    return pd.DataFrame(cells, columns=["origin", "development", "paid"])
