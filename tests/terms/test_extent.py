"""Places far outside a map get a warning."""

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.model_frame.model_data import ModelData

EAST, NORTH = np.divmod(np.arange(180) % 36, 6)
BOOK = pd.DataFrame({"long": 3 + EAST / 2, "lat": 50 + NORTH / 4})
BOOK["y"] = np.random.default_rng(4).poisson(np.exp(1 + np.sin(EAST / 1.5) * np.cos(NORTH / 2)))


@pytest.mark.parametrize("options", ["", ", k=12"])
def test_swapped_coordinates_are_not_priced_in_silence(options):
    fit = jc.glmm(f"y ~ spatial(long, lat{options})", BOOK, "poisson")
    new = pd.DataFrame({"long": [5.8, 50.5], "lat": [51.5, 4.0]}, ["border", "swapped"])
    for price in (fit.predict, jc.tariff(fit).predict):
        price(new[:1])
        with pytest.warns(jc.JaxcredWarning, match="Row 'swapped' lies far outside the map"):
            price(new)


def test_an_unknown_place_written_as_zeros_is_named():
    spoilt = BOOK.copy()
    spoilt.loc[7, ["long", "lat"]] = 0
    with pytest.warns(jc.JaxcredWarning, match="Row 7 lies far from the other places"):
        ModelData("y ~ spatial(long, lat)", spoilt, jc.family("poisson"))
