"""Files of R, SAS, Stata and Parquet. ReadStat wrote the SAS samples, from `TOWNS`."""

import contextlib
import gzip
import lzma
import struct
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rdata
from pandas.testing import assert_frame_equal

import jaxcred as jc
from jaxcred.files.r_pruning import only_data
from jaxcred.tables import limits

SAMPLES = Path(__file__).parent / "samples"
TOWNS = pd.DataFrame(
    {"town": ["Zürich", "Liège", np.nan], "claims": [0, 2, 1], "amount": [0, 1250.75, np.nan]}
)
SIZES = ["small", "medium", "large"]
BIG = 202_400_000_000_000_001
NA = -(2**31)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book"


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text):
    return ints(9, -1) if text is None else ints(0x8009, len(text.encode())) + text.encode()


def pairs(items):
    cells = (ints(0x402, 1) + char(name) + value for name, value in items.items())
    return b"".join(cells) + ints(254)


def vector(values, **attributes):
    """A vector as R serialises it, by the section on that in "R Internals"."""
    kind, pack = {
        int: (13, ints),
        float: (14, lambda x: struct.pack(">d", x)),
        str: (16, char),
        bytes: (19, bytes),
    }[type(values[0])]
    named = {name.strip("_").replace("_", "."): value for name, value in attributes.items()}
    head = ints(kind | 0x200 * bool(named), len(values))
    return head + b"".join(map(pack, values)) + (pairs(named) if named else b"")


def compact(form, state):
    return ints(238, 2, 1) + char(form) + ints(254) + state + ints(254)


def frame(rows, **columns):
    about = {"class_": vector(["tbl_df", "data.frame"]), "row_names": vector([NA, -rows])}
    return vector(list(columns.values()), names=vector(list(columns)), **about)


def rds(content):
    return b"X\n" + ints(2, 0x40300, 0x20300) + content


def test_the_belgian_portfolio_as_it_is_distributed(data_path):
    table = jc.read_table(data_path("beMTPL97.rda"))
    expected = rdata.read_rda(data_path("beMTPL97.rda"))["beMTPL97"]
    expected = expected.astype(dict.fromkeys(expected.select_dtypes("Int32"), "int64"))
    assert_frame_equal(table, expected.reset_index(drop=True).rename(columns=str))
    assert table.coverage.cat.categories.tolist() == ["TPL", "TPL+", "TPL++"]


def test_rs_columns_keep_their_meaning(path):
    ids = np.array([BIG, BIG + 1, -(2**63)]).view(float).tolist()
    columns = {
        "size": vector([3, NA, 1], levels=vector(SIZES), class_=vector(["ordered", "factor"])),
        "use": vector([1, 2, 1], levels=vector(["own", "biz"]), class_=vector(["factor"])),
        "town": vector([unicodedata.normalize("NFD", "Zürich"), "NA", None]),
        "id": vector(ids, class_=vector(["integer64"])),
        "end": vector([19_723.0, 2_932_896.0, np.nan], class_=vector(["Date"])),
        "down": compact("compact_intseq", vector([3.0, 9.0, -1.0])),
        "code": compact("deferred_string", ints(2) + vector([100_000, 7, NA]) + vector([0])),
        "nested": vector([vector([1]), vector([1, 2]), vector([3])]),
    }
    path.write_bytes(gzip.compress(rds(frame(3, **columns))))
    with pytest.warns(jc.JaxcredWarning, match="Left out column 'nested'"):
        table = jc.read_table(path)
    assert table["size"].dtype == pd.CategoricalDtype(SIZES, ordered=True)
    assert table.use.cat.categories.tolist() == ["own", "biz"]
    assert table.down.tolist() == [9, 8, 7]
    assert table.iloc[2].isna().tolist() == [False, False, True, True, True, False, True]
    assert table.town[:2].tolist() == ["Zürich", "NA"]
    assert table.id[:2].tolist() == [BIG, BIG + 1]
    assert table.end[:2].dt.year.tolist() == [2024, 9999]
    assert table.code[:2].tolist() == ["100000", "7"]


def test_a_workspace_with_several_tables_needs_a_sheet(path):
    sides = vector([vector(["2023", "2024"]), vector(["1", "2"])], names=vector(["origin", "dev"]))
    objects = {
        "rate": vector([0.5]),
        "old": frame(1, x=vector([1])),
        "books": vector([frame(1, x=vector([2]))], names=vector(["motor"])),
        "paid": vector([1, 2, 3, NA], dim=vector([2, 2]), dimnames=sides),
    }
    path.write_bytes(b"RDX2\n" + rds(pairs(objects)))
    with pytest.raises(jc.JaxcredError, match=r"'old', 'books\$motor': choose one.*--sheet"):
        jc.read_table(path)
    assert jc.read_table(path, sheet="books$motor").x.tolist() == [2]
    assert jc.read_table(path, sheet="old", text="x").x.tolist() == ["1"]
    paid = jc.read_table(path, sheet="paid").set_index("origin")
    assert paid.loc["2023"].to_dict() == {"1": 1, "2": 3}
    with pytest.raises(jc.JaxcredError, match=r"no sheet 'rate'.*'paid'"):
        jc.read_table(path, sheet="rate")


def test_a_workspace_that_also_holds_a_model(path):
    namespace = ints(249, 0, 1) + char("stats")
    environment = ints(4, 0, 250) + pairs({"x": ints(252)}) + ints(254, 254)
    call = ints(244, 0, 240) + pairs({"a": ints(241)}) + ints(254, 0, 253, 2, 254, 243, 0, 0, 254)
    bytecode = ints(21, 1) + vector([12, 1]) + ints(2) + call + ints(14) + vector([1.0])
    parts = [ints(0x403) + namespace + ints(254) + bytecode, environment, ints(24, 2) + b"\0\1"]
    model = vector([*parts, frame(1, y=vector([0]))], class_=vector(["glm", "lm"]))
    # The book's "names" refers to the symbol in the model: the sixth item with a number.
    book = frame(2, claims=vector([3, 4])).replace(ints(1) + char("names"), ints(6 << 8 | 255))
    path.write_bytes(b"RDX2\n" + rds(pairs({"fit": model, "book": book})))
    assert jc.read_table(path).to_dict("list") == {"claims": [3, 4]}


@pytest.mark.filterwarnings("ignore")
def test_pruning_follows_the_files_that_r_wrote():
    samples = Path(rdata.__file__).parent / "tests" / "data"
    files = [f.read_bytes() for f in samples.rglob("*.rd[as]")]
    files = [gzip.decompress(f) if f.startswith(b"\x1f\x8b") else f for f in files]
    binary = [content for content in files if content.startswith((b"RDX", b"X\n"))]
    assert len(binary) > 2
    for content in binary:
        rdata.parser.parse_data(only_data(content))
        with pytest.raises(EOFError):  # so it has read to the last byte
            only_data(content[:-1])


def test_rs_times_without_a_zone_do_not_move_a_day_in_silence(path):
    def read(seconds, **zone):
        times = vector([seconds, np.nan], class_=vector(["POSIXct", "POSIXt"]), **zone)
        path.write_bytes(rds(frame(2, start=times)))
        return str(jc.read_table(path).start[0])

    new_year = 1_704_067_200.0
    assert read(new_year) == "2024-01-01 00:00:00"
    assert read(new_year - 3600, tzone=vector(["Europe/Brussels"])) == "2024-01-01 00:00:00+01:00"
    for zone in ({}, {"tzone": vector([""])}, {"tzone": vector(["Nowhere"])}):
        with pytest.warns(jc.JaxcredWarning, match="'start'.*2023-12-31 23:00:00.*another day"):
            read(new_year - 3600, **zone)


def test_statas_years_are_numbers(path):
    days = pd.to_datetime(["2023-01-01", "2024-01-01"])
    table = pd.DataFrame({"year": days, "gap": days.where([True, False]), "day": days})
    table.to_stata(path, write_index=False, convert_dates={"year": "ty", "gap": "ty", "day": "td"})
    table = jc.read_table(path)
    assert table.year.tolist() == [2023, 2024] and table.day.tolist() == days.tolist()
    np.testing.assert_array_equal(table.gap, [2023, np.nan])


def test_r_files_that_cannot_be_read(path, monkeypatch):
    endless = frame(10**8, x=compact("compact_intseq", vector([1e8, 1.0, 1.0])))
    for content, message in (vector([1]), "no data frame"), (endless, "limit of"), (b"", "damaged"):
        path.write_bytes(rds(content))
        with pytest.raises(jc.JaxcredError, match=message):
            jc.read_table(path)
    monkeypatch.setitem(sys.modules, "rdata.parser", None)
    with pytest.raises(jc.JaxcredError, match=r"pip install 'jaxcred\[r\]'"):
        jc.read_table(path)


def towns(kind, path):
    if kind == "rds":
        columns = {name: vector(TOWNS[name].tolist()) for name in ("claims", "amount")}
        path.write_bytes(rds(frame(3, town=vector(["Zürich", "Liège", None]), **columns)))
    elif kind == "sas7bdat":
        path.write_bytes(lzma.decompress((SAMPLES / "towns.sas7bdat.xz").read_bytes()))
    elif kind == "xpt":  # pandas alone reads its 0 as 5e-79, and drops its last row
        path.write_bytes((SAMPLES / "towns.xpt").read_bytes())
    else:
        TOWNS.fillna({"town": ""}).to_stata(path, write_index=False, version=kind)
    return path


@pytest.mark.parametrize("kind", ["rds", "sas7bdat", "xpt", 114, 118])
def test_a_file_reads_as_its_twin_within_the_limits(path, kind, monkeypatch):
    encoding = "cp1252" if kind == 114 else None
    assert_frame_equal(jc.read_table(towns(kind, path), encoding=encoding), TOWNS)
    monkeypatch.setattr(limits, "FILE_CELLS", 8)
    with pytest.raises(jc.JaxcredError, match="limit of 8 cells"):
        jc.read_table(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["rds", "sas7bdat", "xpt", 118])
def test_a_file_that_is_cut_short_gives_no_other_table(path, kind):
    content = towns(kind, path).read_bytes()
    for end in range(41, len(content), len(content) // 12):
        path.write_bytes(content[:end])
        with contextlib.suppress(jc.JaxcredError):
            assert_frame_equal(jc.read_table(path), TOWNS)


def test_a_transport_file_with_two_tables(path):
    content = (SAMPLES / "towns.xpt").read_bytes()
    path.write_bytes(content + content[240:].replace(b"TOWNS", b"OTHER").replace(b"Li", b"Si"))
    with pytest.raises(jc.JaxcredError, match="'TOWNS', 'OTHER'"):
        jc.read_table(path)
    assert_frame_equal(jc.read_table(path, sheet="towns"), TOWNS)
    assert jc.read_table(path, sheet="other").town[1] == "Siège"


def test_statas_value_labels_and_small_integers(path):
    table = pd.DataFrame({"size": [3, 1, 2], "age": [90, 20, 30], "km": [1, 2, 99]}, dtype="int8")
    labels = {"size": dict(enumerate(SIZES, 1)), "km": {99: "unknown"}}
    table.to_stata(path, write_index=False, value_labels=labels)
    with pytest.warns(jc.JaxcredWarning, match="'km' holds numbers and the value labels 'unknown'"):
        table = jc.read_table(path)
    assert table["size"].cat.categories.tolist() == SIZES
    assert (table.age**2).tolist() == [8100, 400, 900]
    assert table.km.tolist() == ["1", "2", "unknown"]


def test_parquet_keeps_a_declared_order_and_no_other(path):
    def order():
        return jc.read_table(path)["size"].cat.categories.tolist()

    cells = ["medium", "small", "large"]
    pq.write_table(pa.table({"size": pa.array(cells).dictionary_encode()}), path)
    assert order() == sorted(SIZES)
    pl.DataFrame({"size": pl.Series(cells, dtype=pl.Categorical)}).write_parquet(path)
    assert order() == sorted(SIZES)
    declared = pa.DictionaryArray.from_arrays([1, 0, 2], SIZES, ordered=True)
    pq.write_table(pa.table({"size": declared}), path)
    assert order() == SIZES
    pl.DataFrame({"size": pl.Series(cells, dtype=pl.Enum(SIZES))}).write_parquet(path)
    assert order() == SIZES
    table = pd.DataFrame({"size": pd.Categorical(cells, SIZES)})
    table.to_parquet(path, row_group_size=2)
    assert order() == SIZES
    table.to_parquet(path, use_dictionary=False)
    assert order() == sorted(SIZES)


def test_categories_that_are_no_text_come_back_from_parquet(tmp_path):
    table = {
        "band": pd.cut([5, 50, 500], [0, 9, 99, 999]),
        "zone": pd.Categorical([1, 2, 3], [3, 1, 2]),
        "class": pd.Categorical([10, 2, 2]),
    }
    jc.write_table(table, tmp_path / "book.parquet")
    found = [v.cat.categories.tolist() for _, v in jc.read_table(tmp_path / "book.parquet").items()]
    assert found == [["(0, 9]", "(9, 99]", "(99, 999]"], ["3", "1", "2"], [2, 10]]


def test_parquets_ids_and_text(path):
    town = unicodedata.normalize("NFD", "Zürich")
    columns = {"id": [BIG, BIG + 1, None], "n": [1, 2, None], town: [town, "Zürich", None]}
    pl.DataFrame(columns).write_parquet(path)
    table = jc.read_table(path)
    assert table.id[:2].tolist() == [BIG, BIG + 1]
    np.testing.assert_array_equal(table.n, [1, 2, np.nan])
    assert table["Zürich"][:2].tolist() == ["Zürich"] * 2


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_string_views_are_written_and_read(tmp_path, ending):
    views = pa.array(["Zürich", None, "=1"], pa.string_view())
    for cells in views, pd.arrays.ArrowExtensionArray(views):
        jc.write_table({"town": cells, "n": [1, 2, 3]}, path := tmp_path / f"book.{ending}")
        assert jc.read_table(path).town.fillna("").tolist() == ["Zürich", "", "=1"]


def test_a_text_workspace_with_a_model_and_clock_times():
    """R 4 saved it with `ascii = TRUE` in Tokyo's zone, with a compiled function and a formula."""
    table = jc.read_table(SAMPLES / "clock.rda.xz")
    assert table["town"].fillna("?").tolist() == ["a b", "", "?"]
    expected = pd.to_datetime(["2024-01-01 00:30", None, "1969-12-31 23:59"])
    assert table["start"].tolist() == expected.tolist()
