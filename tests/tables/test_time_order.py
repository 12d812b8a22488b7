"""Periods that are written as text."""

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.results.explanation import steps


@pytest.mark.parametrize(
    "periods",
    [
        ["30/11/2020", "02/01/2021", "01/03/2021"],
        ["11/30/2020", "01/02/2021", "03/01/2021"],
        ["01.10.2020", "01.01.2021", "01.04.2021"],
        ["2020-11-30", "2021-01-02", "2021-03-01"],
        ["5 Nov 2020", "9 Feb 2021", "1 Apr 2021"],
        ["Nov 5, 2020", "Feb 9, 2021", "April 1, 2021"],
        ["Oct-99", "Jan-00", "Apr-00"],
        ["Q4 2020", "Q1 2021", "Q2 2021"],
        ["Q4 20", "Q1 21", "Q2 21"],
        ["12/2020", "01/2021", "11/2021"],
        ["1999/00", "2000/01", "2001/02"],
        ["31/12/2020 23:00", "01/01/2021 08:30", "01/01/2021 10:00"],
        ["Year 2", "Year 9", "Year 10"],
    ],
)
def test_an_account_runs_in_the_order_of_time(periods):
    codes, labels = steps(pd.Series(periods[::-1]), np.zeros(3, int))
    assert (labels.tolist(), codes.tolist()) == (periods, [2, 1, 0])


def test_dates_that_read_both_ways_get_a_warning():
    with pytest.warns(jc.JaxcredWarning, match="order in time of 'start'"):
        steps(pd.Series(["01/02/2021", "02/01/2021"], name="start"), np.zeros(2, int))
