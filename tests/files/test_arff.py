import gzip
import io

import numpy as np
import pandas as pd
import pytest
from scipy.io import arff

import jaxcred as jc

HEADER = """% A motor book, 'as published
@RELATION motor

@attribute policy INTEGER
@attribute 'years insured' real  % a comment
@attribute\tzone {'B', A,'Paris, Nord'}
@attribute fuel string
@data
"""
TABLE = pd.DataFrame(
    {
        "policy": [202_400_000_000_000_001, 0, 3],
        "years insured": [0.1, np.nan, 0],
        "zone": pd.Categorical(["A", "B", "B"], ["B", "A", "Paris, Nord"]),
        "fuel": ["Diesel", "?", np.nan],
    }
)
PLAIN = "202400000000000001,0.1,'A','Diesel'\n0,?,B,'?'\n\n% more\n3,0,'B',?\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "download").write_bytes(gzip.compress(content.encode()))
        return jc.read_table(tmp_path / "download", **options)

    return read


@pytest.mark.parametrize(
    "rows",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(",", " , ").replace("'", '"'),
        PLAIN.replace(",", "\t").replace("\n", " % it's a remark\n"),
        "{0 202400000000000001, 1 0.1, 2 A, 3 Diesel}\n{1 ?, 3 '?'}\n{0 3}",
    ],
)
def test_every_form_of_row_gives_the_table(read, rows):
    pd.testing.assert_frame_equal(read(HEADER + rows), TABLE)


def test_options_escapes_and_an_empty_table(read):
    table = read(HEADER + "\n1e+05,1,'Paris, Nord','L\\'eau 5%'", text="policy", row_numbers=True)
    assert table.loc[10].tolist() == ["100000", 1, "Paris, Nord", "L'eau 5%"]
    assert read(HEADER).shape == (0, 4)


def test_numbers_and_labels_equal_scipys(read):
    book = jc.datasets.motor(200, 5)[["exposure", "claims", "usage"]]
    text = "@relation r\n@attribute exposure numeric\n@attribute claims numeric\n"
    text += f"@attribute usage {{{','.join(book.usage.unique())}}}\n@data\n"
    text += book.to_csv(header=False, index=False)
    ours, (peer, _) = read(text), arff.loadarff(io.StringIO(text))
    for name in book:
        assert ours[name].tolist() == peer[name].astype(str if name == "usage" else float).tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,2,A\n", "Line 9 .* 3 values for 4"),
        (HEADER + "1,,A,x\n", "3 values for 4"),
        (HEADER + "1,2,A,x\n1,two,A,x\n", "Line 10 .*'two' for 'years insured'"),
        (HEADER + "1,2,C,x\n", "'C' for 'zone'"),
        (HEADER + "1,2,A,'x\n", "not closed"),
        (HEADER + "1,2,A,x,{5}\n", "weight"),
        (HEADER + "{7 1}\n", "positions"),
        (HEADER.replace("string", "relational"), "Line 7 .*'relational'"),
        (HEADER.replace("@data", "@attribute x real\n" * 20_000 + "@data"), "limit of 20,000"),
        (HEADER[:-6], "without @attribute or @data"),
    ],
    ids=lambda text: text[-12:],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(jc.JaxcredError, match=message):
        read(text)


def test_codes_that_are_declared_as_numbers_can_be_kept_as_written(read):
    table = read("@relation r\n@attribute Class real\n@data\n1.10\n1.1\n01\n", text="class")
    assert table["Class"].tolist() == ["1.10", "1.1", "01"]


@pytest.mark.parametrize("form", ["{}", "{}.0", "-{}"])
@pytest.mark.parametrize("first", [10**17, 10**18, 10**24])
def test_long_ids_stay_apart(tmp_path, form, first):
    rows = "".join(f"{form.format(first + k)},1\n" for k in range(3))
    path = tmp_path / "ids.arff"
    path.write_text(f"@relation r\n@attribute id real\n@attribute y real\n@data\n{rows}?,1\n")
    assert [abs(int(x)) - first for x in jc.read_table(path)["id"].dropna()] == [0, 1, 2]
