"""A file that holds two tables."""

import pytest

import jaxcred as jc


@pytest.mark.parametrize(
    "text",
    [
        "town,claims\na,1\nb,2\nc,3\n\nyear,rate\n2020,0.5\n2021,0.6\n",
        "town,claims\na,1\nb,2\nc,3\n,\nRates,\nyear,rate\n2020,0.5\n2021,0.6\n",
        "town,claims,,year,rate\na,1,,2020,0.5\nb,2,,2021,0.6\nc,3,,2022,0.7\n,,,2023,0.8\n",
    ],
)
def test_the_second_is_named_and_left_out(text, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(jc.JaxcredWarning, match="second table, with the columns 'year', 'rate'"):
        table = jc.read_table(tmp_path / "t.csv")
    assert table.to_dict("list") == {"town": ["a", "b", "c"], "claims": [1, 2, 3]}
