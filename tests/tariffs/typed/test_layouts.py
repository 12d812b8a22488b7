"""One tariff in the layouts that people keep, and a reader that passes over no number."""

import csv
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl.utils import get_column_letter

import jaxcred as jc

_ = None
POLICIES = pd.DataFrame(
    [(age, sex) for age in (18, 24, 25, 64, 65, 90) for sex in "fm"], columns=["age", "sex"]
)
RATES = 100 * np.outer([2, 2, 1, 1, 1.5, 1.5], [0.8, 1]).ravel()
BASE = [["Base rate", 100]]
SEX = [["sex", "Relativity"], ["f", 0.8], ["m", 1]]
AGE = [["age", "Relativity"], ["<25", 2], ["25-64", 1], ["65+", 1.5]]
GRID = [["<25", 1.6, 2], ["25-64", 0.8, 1], ["65+", 1.2, 1.5]]
ENDS = [[_, 24, 2], [25, 64, 1], [65, _, 1.5]]


def beside(left, right, gap):
    blank = [_] * len(left[0])
    return [[*(left[i] if i < len(left) else blank), *[_] * gap, *r] for i, r in enumerate(right)]


def with_sex(heading, female, male):
    return {"Base": BASE, "Age": AGE, "Sex": [["sex", heading], ["f", female], ["m", male]]}


def with_age(rows):
    return {"Base": BASE, "Sex": SEX, "Age": rows}


LAYOUTS = {
    "sheets": {"Base": [["Base premium (€):", _, 100]], "Sex": SEX, "Age": AGE},
    "stacked": {"T": [["Motor 2025"], *BASE, [], *SEX, [], [], *AGE]},
    "stacked tightly": {"T": [*SEX, *AGE, *BASE]},
    "side by side": {"T": [*BASE, [], *beside(SEX, AGE, 1)]},
    "touching": {"T": [*beside(SEX, AGE, 0), [], *BASE]},
    "amount beside": {"T": beside([["Base rate"], [100]], beside(SEX, AGE, 1), 1)},
    "horizontal": {"T": [*zip(*SEX, strict=True), [], *zip(*AGE, strict=True), [], *BASE]},
    "titled": {
        "T": [
            *(["Table 1: Sex factors"], ["Level", "Factor"], *SEX[1:], []),
            *(["Age"], ["Band", "Factor"], *AGE[1:], [], *BASE),
        ]
    },
    "sections": {"T": [*BASE, [], ["Level", "Rate"], ["Sex"], *SEX[1:], [], ["Age"], *AGE[1:]]},
    "long": {
        "T": [
            ["Rating variable", "Level", "Factor"],
            ["Base premium", _, 100],
            *(["sex", *row] for row in SEX[1:]),
            *([name, *row] for name, row in zip(["age", _, _], AGE[1:], strict=True)),
        ]
    },
    "long with ends": {
        "T": [
            ["Factor", "Level", "From", "To", "Rate"],
            ["Base", _, _, _, 100],
            *(["sex", level, _, _, value] for level, value in SEX[1:]),
            *(["age", _, *row] for row in ENDS),
        ]
    },
    "discount": with_sex("Discount", "20%", "0%"),
    "discount as a fraction": with_sex("Discount", 0.2, 0),
    "discount in percent": with_sex("Sex discount (%)", 20, 0),
    "signed": with_sex("Factor", "-20%", "0%"),
    "adjustment": with_sex("Discount / loading", "−20 %", "+0%"),
    "loading": with_age([["age", "Loading"], ["<25", "100%"], ["25-64", 0], ["65+", "50%"]]),
    "from and to": with_age([["From", "To", "Factor"], *ENDS]),
    "named ends": with_age([["Min age", "Max age", "Rate"], *ENDS]),
    "from alone": with_age([["Age from", "Factor"], [18, 2], [25, 1], [65, 1.5]]),
    "to alone": with_age([["Age up to", "Factor"], [24, 2], [64, 1], [90, 1.5]]),
    "shared ends": with_age([["From", "To (excl.)", "Rate"], [_, 25, 2], [25, 65, 1], ENDS[2]]),
    "all other": with_age([["age", "Factor"], ["Under 25", 2], ["65+", 1.5], ["All other", 1]]),
    "grid": {"T": [*BASE, [], ["age \\ sex", "f", "m"], *GRID]},
    "grid with a caption": {"T": [[_, "Sex"], ["Age", "f", "m"], *GRID, [], *BASE]},
    "grid with from and to": {
        "T": [
            *([_, _, "Sex"], ["Age from", "Age to", "f", "m"]),
            *([*ends[:2], *row[1:]] for ends, row in zip(ENDS, GRID, strict=True)),
        ],
        "Base": BASE,
    },
    "grid with a title": {"T": [["Age by sex"], [_, "f", "m"], *GRID], "Base": BASE},
    "grid named by its sheet": {"Sex x Age": [["age", "f", "m"], *GRID], "Base": BASE},
    "base rates": {"Sex": [["sex", "Base premium"], ["f", 80], ["m", 100]], "Age": AGE},
    "interaction": {
        "Base": BASE,
        "T": [
            ["sex", "age", "Factor"],
            *(
                [s if not i else _, r[0], r[j]]
                for j, s in enumerate("fm", 1)
                for i, r in enumerate(GRID)
            ),
        ],
    },
    "fee and minimum": {
        "T": [["Item", "Value"], *BASE, ["Policy fee", "$10"], ["Minimum premium", 95], [], *SEX],
        "Age": AGE,
    },
    "amounts in a row": {
        "T": [["Base rate", "Admin fee", "Min. premium"], [100, 10, 95], [], *AGE, [], *SEX]
    },
}


def written(path, sheets):
    if path.suffix == ".csv":
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(*sheets.values())
        return path
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def premiums_and_messages(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            premiums, said = jc.read_tariff(path).predict(POLICIES).to_numpy(), []
        except jc.JaxcredError as error:
            premiums, said = None, [error]
    return premiums, " ".join(map(str, [*said, *(warning.message for warning in caught)]))


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_premiums(name, tmp_path):
    sheets = LAYOUTS[name]
    right = np.maximum(RATES + 10, 95) if "fee" in str(sheets) else RATES
    for ending in ("xlsx", "csv")[: 1 + (len(sheets) == 1)]:
        made = jc.read_tariff(written(tmp_path / f"t.{ending}", sheets))
        assert_allclose(made.predict(POLICIES), right)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
def test_any_changed_number_moves_a_premium_or_is_named(name, tmp_path):
    """The layout is moved about its sheets, and stray numbers are strewn around it."""
    rng = np.random.default_rng(list(LAYOUTS).index(name))
    ages = np.arange(18, 91)
    policies = {"age": np.repeat(ages, 2), "sex": ["f", "m"] * len(ages)}

    def outcome(sheets):
        path = written(tmp_path / "t.xlsx", sheets)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                premiums = jc.read_tariff(path).predict(policies).tolist()
            except jc.JaxcredError:
                return None, ""
        return premiums, " ".join(str(warning.message) for warning in caught)

    for strays in (0, 1, 3):
        sheets = {}
        for title, rows in LAYOUTS[name].items():
            top, left = rng.integers(0, 3, 2)
            cells = np.full((len(rows) + 6, max(map(len, rows)) + 6), None)
            for i, row in enumerate(rows):
                cells[top + i, left : left + len(row)] = row
            margin = np.ones(cells.shape, bool)
            margin[: top + len(rows) + 1, : left + max(map(len, rows))] = False
            cells.flat[rng.choice(np.flatnonzero(margin), strays, replace=False)] = 7.5
            sheets[title] = cells
        before, _said = outcome({title: cells.tolist() for title, cells in sheets.items()})
        assert before is not None or strays
        for title, cells in sheets.items():
            for (i, j), cell in np.ndenumerate(cells):
                if isinstance(cell, int | float):
                    changed = cell - 1 if isinstance(cell, int) and cell > 2 else cell + 0.125
                elif re.search(r"\d", cell or "") and not re.match("Motor|Table", cell):
                    changed = re.sub(r"\d+", lambda n: str(int(n[0]) + 1), cell, count=1)
                else:
                    continue
                cells[i, j] = changed if cell != 18 else 19
                after, said = outcome({name: rows.tolist() for name, rows in sheets.items()})
                cells[i, j] = cell
                place = rf"cell {get_column_letter(j + 1)}\d+ of sheet '{title}'"
                assert after is None or after != before or re.search(place, said), (title, i, j)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        (
            {"NCD": [["ncd", "Coefficient"], ["a", 0.4], ["b", 0.5]]},
            "0.4 in cell B2 of sheet 'NCD'",
        ),
        ({"Notes": [["Filed in May"]]}, "sheet 'Notes' holds no table"),
        ({"Notes": [["Online sales get 10% off"]]}, "cell A1 of sheet 'Notes'"),
        ({"Base": [*BASE, ["Maximum premium", 150]]}, "150.0 in cell B2 of sheet 'Base'"),
        ({"Sex": [*SEX, ["Commission", 0.2]]}, "cell B4 of sheet 'Sex'"),
        ({"Sex": [[*row, n] for row, n in zip(SEX, ["Policies", 8, 9], strict=True)]}, "cell C2"),
        ({"G": [["use", "x", "y"], ["a", 1, 2]]}, "cell B2 of sheet 'G'.*corner"),
        ({"Sex": [["sex", "Discount"], ["f", 20], ["m", 0]]}, "read as percentages"),
        ({"Sex": [["sex", "Loading"], ["f", 0.8], ["m", 1]]}, "read as relativities"),
        ({"Age": [["From", "To", "Rate"], [0, 25, 2], [25, 65, 1], [65, 90, 1.5]]}, "share their"),
    ],
)
def test_what_is_left_or_assumed_is_named(sheets, message, tmp_path):
    premiums, said = premiums_and_messages(written(tmp_path / "t.xlsx", with_age(AGE) | sheets))
    assert_allclose(premiums, RATES)
    assert re.search(message, said)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        (with_sex("Discount", 0.8, 0.9), "cell B2 of sheet 'Sex'.*% sign"),
        (with_sex("Discount", "100%", "0%"), "leaves no premium"),
        (with_sex("Loading", "$25", 0), "give it as a percentage"),
        (with_sex("Surcharge (EUR)", 2, 0), "cell B1 of sheet 'Sex', heads amounts of money"),
        (with_sex("Base rate", 80, 100), "base rate is given by the table"),
        (with_age([*AGE, ["Policy fee", "5%"]]), "fee in cell B5"),
        (with_age([*AGE, ["Policy fee", 5], ["Admin fee", 5]]), "two fees"),
        (with_age([*AGE[:3], ["65+", _]]), "cell B4 of sheet 'Age' is empty"),
    ],
)
def test_what_cannot_be_known_is_refused(sheets, message, tmp_path):
    with pytest.raises(jc.JaxcredError, match=message):
        jc.read_tariff(written(tmp_path / "t.xlsx", sheets))


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        (with_sex("Relativity", 80, 100), "100 multiplies the premium by 100"),
        (
            with_age(AGE) | {"Sex": [SEX[0], ["F or X", 0.8], ["m", 1], ["All other", 1]]},
            "'F or X' is one level of 'sex', so 'f' got",
        ),
    ],
)
def test_a_likely_misreading_is_named(sheets, message, tmp_path):
    assert message in premiums_and_messages(written(tmp_path / "t.xlsx", sheets))[1]


def test_current_and_proposed_need_a_choice(tmp_path):
    rows = [["sex", "Current", "Proposed", "Change"], ["f", 0.9, 0.8, "-11%"], ["m", 1, 1, "0%"]]
    amounts = [[_, "Current", "Proposed"], ["Base rate", 90, 100]]
    path = written(tmp_path / "t.xlsx", {"Base": amounts, "Age": AGE, "Sex": rows})
    with pytest.raises(jc.JaxcredError, match=r"'Current', 'Proposed'.*column='Proposed'"):
        jc.read_tariff(path)
    with pytest.warns(jc.JaxcredWarning, match="no part of the tariff"):
        assert_allclose(jc.read_tariff(path, column="proposed").predict(POLICIES), RATES)


def test_a_cells_format_tells_a_percentage_and_a_hidden_sheet_is_named(tmp_path):
    book = openpyxl.load_workbook(written(path := tmp_path / "t.xlsx", with_sex("Rate", -0.2, 0)))
    for cell in ("B2", "B3"):
        book["Sex"][cell].number_format = "0%"
    book.copy_worksheet(book["Age"]).sheet_state = "hidden"
    book.save(path)
    with pytest.warns(jc.JaxcredWarning, match="hidden sheet 'Age Copy'"):
        assert_allclose(jc.read_tariff(path).predict(POLICIES), RATES)


def test_a_pivot_table_and_a_grid_whose_levels_are_known(tmp_path):
    pivot = (
        pd.DataFrame(GRID, columns=["age", "f", "m"]).set_index("age").rename_axis(columns="sex")
    )
    assert_allclose(jc.read_tariff(pivot, base_rate=100).predict(POLICIES), RATES)
    sheets = with_age(AGE) | {"Extra": [[_, "<25", "25-64"], ["f", 0.5, 1], ["m", 1, 1]]}
    made = jc.read_tariff(written(tmp_path / "t.xlsx", sheets))
    assert_allclose(made.predict(POLICIES), RATES * np.where(np.isin(range(12), [0, 2]), 0.5, 1))


@pytest.mark.parametrize("row", ["Minimum premium,{},200", "Policy fee ({}),,200"])
def test_an_amount_for_one_level_is_not_charged_to_all(tmp_path, row):
    def read(qualifier):
        lines = ["Factor,Level,Relativity", "Base rate,,100", "cover,TPL,1", "cover,Full,1.5"]
        (tmp_path / "tariff.csv").write_text("\n".join([*lines, row.format(qualifier)]))
        return jc.read_tariff(tmp_path / "tariff.csv")

    with pytest.raises(jc.JaxcredError, match=r"row 5, column 3 is for .Full. of .cover. alone"):
        read("Full")
    assert read("EUR").fee + read("EUR").minimum == 200
