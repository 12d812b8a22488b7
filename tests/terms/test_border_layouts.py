"""One map in each of the forms that people keep its borders in."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxcred as jc
from jaxcred.terms.borders import checked_pairs

NEAR = {0: [1, 2], 1: [0, 2], 2: [0, 1, 3], 3: [2], 4: []}
PAIRS = [(a, b) for a in NEAR for b in NEAR[a] or [a]]
MATRIX = np.array([[b in NEAR[a] for b in NEAR] for a in NEAR], int)
ONCE = [(None if j else a, b) for a in NEAR for j, b in enumerate([a, *NEAR[a]])]
TABLES = {
    "dict": NEAR,
    "matrix": MATRIX,
    "sparse": sparse.csr_array(MATRIX),
    "shuffled matrix": pd.DataFrame(MATRIX).iloc[::-1],
    "weights": [(a, b, MATRIX[a, b]) for a in NEAR for b in NEAR if a != b],
    "named once": ONCE,
    "brackets": [(a, str(b)) for a, b in NEAR.items()],
    "a row for each": [[a, *b] for a, b in NEAR.items()],
}
FILES = {
    "gal": "0 5 map id\n"
    + "".join(f"{a} {len(b)}\n{' '.join(map(str, b))}\n" for a, b in NEAR.items()),
    "census of 2010": "".join(
        ("\t" if a is None else f'"Doña {a}, NM"\t0000{a}') + f'\t"Doña {b}, NM"\t0000{b}\n'
        for a, b in ONCE
    ),
    "census of 2023": "County Name|County GEOID|Neighbor Name|Neighbor GEOID\n"
    + "".join(f"C {a}, AL|0000{a}|C {b}, AL|0000{b}\n" for a, b in PAIRS),
    "matrix": pd.DataFrame(MATRIX).to_csv(),
}


def borders(given):
    return {frozenset(map(int, pair)) for pair in checked_pairs("b", given).to_numpy()}


@pytest.mark.parametrize("name", TABLES)
def test_a_table(name):
    assert borders(TABLES[name]) == set(map(frozenset, PAIRS))


@pytest.mark.parametrize("name", FILES)
def test_a_file(name, tmp_path):
    (tmp_path / "b").write_text(FILES[name], "latin-1")
    assert borders(tmp_path / "b") == set(map(frozenset, PAIRS))


def test_unequal_weights_are_not_passed_over():
    with pytest.warns(jc.JaxcredWarning, match="counts every border alike"):
        borders([(a, b, 0.5 + a) for a, b in PAIRS])


@pytest.mark.slow
def test_longitudes_that_cross_180_get_a_warning():
    rng = np.random.default_rng(0)
    places = {"long": np.resize([177, 178.5, 179.5, -179, -178], 60), "lat": np.resize([1, 2], 60)}
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.glmm("y ~ spatial(long, lat)", places | {"y": rng.poisson(2, 60)}, "poisson")
    assert any("both sides of 180" in str(warning.message) for warning in caught)
