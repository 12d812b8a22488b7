import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.cli import run


@pytest.mark.parametrize("model", [["--family", "poisson"], ["--model", "buhlmann-straub"]])
def test_a_saved_fit_takes_a_new_year_once(model, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, (policy, year) = np.random.default_rng(0), np.divmod(np.arange(400), 4)
    book = pd.DataFrame({"policy": [f"{i:03}" for i in policy], "year": 2021 + year})
    book["claims"] = rng.poisson(rng.gamma(2, 1, 100)[policy])
    book[year < 3].to_csv("old.csv", index=False)
    book[year == 3].to_csv("new.csv", index=False)
    formula = ["--formula", "claims ~ (1 | policy)", *model]
    assert run(["rate", "old.csv", *formula, "--period", "year", "--save", "old.fit"]) == 0
    outputs = ["--output", "premiums.csv", "--save", "new.fit", "--explain", "007"]
    assert run(["update", "old.fit", "new.csv", *outputs]) == 0
    said = capsys.readouterr()
    assert "earlier 300 rows" in said.out and "policy '007' has a premium" in said.out
    assert not said.err
    premiums = jc.load("old.fit").update(book[year == 3]).premiums()
    np.testing.assert_allclose(pd.read_csv("premiums.csv")["premium"], premiums["premium"])
    assert run(["update", "new.fit", "new.csv"]) == 0
    assert "100 of the new rows repeat a period" in capsys.readouterr().err
    assert run(["update", "old.fit", "new.csv", "--save", "old.fit"]) == 1
    jc.glm("claims ~ 1", book, "poisson").save("glm.fit")
    assert run(["update", "glm.fit", "new.csv"]) == 1
    assert "no groups' experience" in capsys.readouterr().err
