"""Premiums depend on what a table says: not on its container, file, id type or row order."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

BIG = 202_400_000_000_000_000
GROUPS, ROWS = 6, 144


def portfolio():
    rng = np.random.default_rng(0)
    group = np.arange(ROWS) % GROUPS
    table = {
        "group": group,
        "sector": np.where(group < 3, "trade", "craft"),
        "use": rng.choice(["own", "biz", "van"], ROWS),
        "urban": rng.uniform(size=ROWS) < 0.5,
        "age": rng.integers(20, 70, ROWS) / 4,
        "claims": rng.poisson(np.array([2, 4, 7, 12, 16, 25])[group]),
        "lapsed": rng.uniform(size=ROWS) < 0.2 + 0.1 * group,
    }
    return pd.DataFrame(table)


BOOK = portfolio()
# Each kind of id has ways to spell group number i. `mixed` draws one for each cell.
IDS = {
    "small": [lambda i: 8 + i, lambda i: str(8 + i), lambda i: 8.0 + i],
    "long": [lambda i: BIG + i, lambda i: str(BIG + i)],
    "padded": [lambda i: f"0{i}10"],
    "accented": [
        lambda i, form=form: unicodedata.normalize(form, f"{'ÄÉÖZaü'[i]}rich")
        for form in ("NFC", "NFD")
    ],
}
OUTCOMES = [(False, True), ("no", "Yes"), ("NO", "yes"), ("false", "TRUE"), (0, 1)]


def coded(table):
    """As Arrow codes text: in the order in which the labels appear."""
    columns = {name: pa.array(cells) for name, cells in table.items()}
    return pa.table(
        {k: v.dictionary_encode() if v.type == "string" else v for k, v in columns.items()}
    )


def through(suffix):
    def read(table, folder):
        if suffix == "parquet":
            pq.write_table(coded(table), folder / "book.parquet")
        else:
            jc.write_table(pd.DataFrame(table), folder / f"book.{suffix}")
        return jc.read_table(folder / f"book.{suffix}")

    return read


CONTAINERS = {
    "dict": lambda table, _: table,
    "mixed": lambda table, _: table,
    "pandas": lambda table, _: pd.DataFrame(table).astype({"group": "category", "use": object}),
    "nullable": lambda table, _: pd.DataFrame(table).convert_dtypes(),
    "arrow in pandas": lambda table, _: coded(table).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda table, _: coded(table),
    "polars": lambda table, _: pl.from_arrow(coded(table)),
    **{suffix: through(suffix) for suffix in ("csv", "xlsx", "parquet")},
}
MODELS = {
    "buhlmann_straub": lambda t: jc.buhlmann_straub(t, ratio="claims", group="group"),
    "jewell": lambda t: jc.jewell(t, ratio="claims", levels=["sector", "group"]),
    "hachemeister": lambda t: jc.hachemeister("claims ~ 1", t, group="group"),
    "glm": lambda t: jc.glm("lapsed ~ C(group) + use + age:urban", t, "binomial"),
    "hglm": lambda t: jc.hglm("claims ~ use + (1 | group)", t, "poisson"),
}


def disguised(container, kind, rng, folder):
    """The portfolio in a random form, and the order of its rows."""
    order = rng.permutation(ROWS)
    table = BOOK.iloc[order].to_dict("list")
    ways = rng.integers(len(IDS[kind]), size=ROWS if container == "mixed" else 1)
    table["group"] = [
        IDS[kind][w](i) for w, i in zip(np.resize(ways, ROWS), table["group"], strict=True)
    ]
    for name in ("lapsed", "urban"):
        words = OUTCOMES[rng.integers(len(OUTCOMES) - (name == "urban"))]
        table[name] = [words[cell] for cell in table[name]]
    return CONTAINERS[container](table, folder), order


@pytest.fixture(scope="module")
def expected():
    return {name: fit(BOOK).predict(BOOK).to_numpy() for name, fit in MODELS.items()}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_fitted_in_one_form_and_predicted_in_another(container, kind, expected, tmp_path):
    rng = np.random.default_rng(list(f"{container} {kind}".encode()))
    table, _ = disguised(container, kind, rng, tmp_path)
    new, order = disguised(str(rng.choice(list(CONTAINERS))), kind, rng, tmp_path)
    for name, fit in MODELS.items():
        assert_allclose(fit(table).predict(new), expected[name][order], rtol=1e-5, err_msg=name)
