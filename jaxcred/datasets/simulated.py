"""A simulated motor portfolio."""

import numpy as np
import pandas as pd

from jaxcred.tables.errors import JaxcredError

_USAGE = {"business": 1.35, "commute": 1.0, "private": 0.8}
_AREA = {"rural": 0.85, "suburban": 1.0, "urban": 1.3}
_REGION_VARIANCE = 0.12


def motor(policies: int = 5000, regions: int = 60, seed: int = 0) -> pd.DataFrame:
    """Simulated motor policies, one to a row. No real policy is among them.

    `claims` is Poisson with mean `exposure` × 0.15 × relativities for `usage`, `area`, `age` and
    `power` × a gamma multiplier of the `region`, with mean 1 and variance 0.12. Regions differ
    widely in size. `amount` is the sum of gamma claims with shape 2, larger for more power.

    Parameters
    ----------
    policies : int, default 5000
        The number of rows.
    regions : int, default 60
        The number of regions.
    seed : int, default 0
        The seed of NumPy's random generator.

    Returns
    -------
    pandas.DataFrame
        The `policy` number; the factors `region`, `usage` and `area`; the numbers `age` and
        `power`; the `exposure` in years, at most 1; the count `claims`; and their total `amount`.

    Examples
    --------
    >>> jc.datasets.motor(policies=100).columns.tolist()
    ['policy', 'region', 'usage', 'area', 'age', 'power', 'exposure', 'claims', 'amount']
    """
    if min(policies, regions) < 1:
        raise JaxcredError("A portfolio needs at least one policy and one region.")
    rng = np.random.default_rng(seed)
    size = rng.lognormal(0, 1, regions)
    region = rng.choice(regions, policies, p=size / size.sum())
    region[:regions] = np.arange(regions)[:policies]  # no region stays empty
    book = pd.DataFrame(
        {
            "policy": np.arange(1, policies + 1),
            "region": [f"R{code + 1:0{len(str(regions))}d}" for code in rng.permutation(region)],
            "usage": rng.choice(list(_USAGE), policies, p=[0.15, 0.45, 0.4]),
            "area": rng.choice(list(_AREA), policies, p=[0.25, 0.4, 0.35]),
            "age": (18 + 67 * rng.beta(2, 3, policies)).astype(np.int64),
            "power": rng.lognormal(np.log(80), 0.3, policies).round().astype(np.int64),
            "exposure": np.minimum(rng.uniform(0.05, 2.5, policies), 1).round(3),
        }
    )
    multiplier = rng.gamma(1 / _REGION_VARIANCE, _REGION_VARIANCE, regions)
    rate = 0.15 * book["usage"].map(_USAGE) * book["area"].map(_AREA)
    rate *= np.exp(-0.012 * (book["age"] - 45) + 0.004 * (book["power"] - 80))
    rate *= multiplier[pd.factorize(book["region"], sort=True)[0]]
    book["claims"] = rng.poisson(rate * book["exposure"])
    severity = 1500 * (book["power"] / 80) ** 0.5
    book["amount"] = rng.gamma(2 * book["claims"], severity / 2).round(2)
    book.attrs["source"] = "simulated"
    return book
