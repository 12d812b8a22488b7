import numpy as np
import pandas as pd
import pytest

from jaxcred.cli import run
from jaxcred.datasets.papers import car_insurance


@pytest.fixture
def command(tmp_path):
    cars = car_insurance()
    halves = cars.assign(risks=cars["risks"] / 2, claims=cars["claims"] / 2)
    pd.concat([halves, halves]).to_csv(tmp_path / "cars.csv", index=False)
    return ["credible", str(tmp_path / "cars.csv"), "--family", "poisson", "--formula"]


@pytest.mark.parametrize(
    "model",
    [
        ["claims ~ car + C(age)", "--exposure", "risks"],
        ["claims ~ car + C(age) + offset(log(risks))"],
    ],
)
def test_it_lists_the_cells_that_fall_short(command, model, tmp_path, capsys):
    output = tmp_path / "cells.csv"
    assert run([*command, *model, "--confidence", "0.6", "--output", str(output)]) == 0
    assert "4 of 6 rating cells" in capsys.readouterr().out
    cells = pd.read_csv(output)
    assert cells["car"].tolist() == ["large", "large", "small", "medium"]
    chances = [0.273531, 0.302106, 0.553169, 0.572745]
    np.testing.assert_allclose(cells["probability"], chances, atol=1e-6)
    claims = cells["mean"] * cells["weight"]
    assert claims[0] == pytest.approx(100 * np.exp(-1.316758 - 1.764281 - 1.319933), rel=1e-5)


def test_a_tolerance_in_percent_is_refused(command, capsys):
    assert run([*command, "claims ~ car", "--tolerance", "10"]) == 1
    assert "between 0 and 1" in capsys.readouterr().err
