"""The sheet Quote, as LibreOffice computes it, against `predict`."""

import os
import shutil
import subprocess

import numpy as np
import openpyxl
import pytest

import jaxcred as jc

BANDS = [
    ["0-2", "3-17", "18-25", "65+"],
    ["<0.5", "[0.5, 18)", "18 to 25", "Unknown"],
    ["under 3 years", "(17, 25]", "over 64 years"],
]
VALUES = {
    "age": [0, 0.5, 2, 2.5, 3, 17, 18, 25, 26, 40, 64, 65, "unknown"],
    "zone": [0, 1, 7, "7", "07", 99],
    "usage": ["private", "business", "Com mute", "=a*"],
    "urban": [True, False, "YES", "no"],
    "power": [20, 80, 80.5, 500],
    "exposure": [0, 0.5, 1],
}


def typed_tariff(rng):
    def table(levels):
        return {level: rng.uniform(0.5, 2) for level in [*levels, "(other)"][: rng.integers(3, 9)]}

    ages = BANDS[rng.integers(3)]
    tables = {
        "age": {level: rng.uniform(0.5, 2) for level in [*ages, "(other)"]},
        "zone": table([[0, 1, 7], ["00", "01", "07"]][rng.integers(2)]),
        "usage": table(["business", "=A*", "commute"]),
        "urban": table([["yes"], [True, False]][rng.integers(2)]),
        "usage:age": {f"business:{ages[0]}": 1.2},
        "fee": rng.choice([0, 10.0]),
        "minimum": rng.choice([0, 120.0]),
    }
    return jc.read_tariff(tables, base_rate=100, exposure="exposure")


def fitted_tariffs():
    book = jc.datasets.motor(1500, 8)
    book = book.assign(zone=book.region.str[1:].astype(int), urban=book.area == "urban")
    options = {"data": book, "family": "poisson", "exposure": "exposure"}
    banded = jc.glm("claims ~ usage * log(power) + cut(age, [-1, 25, 64, 120]) + urban", **options)
    grouped = jc.hglm("claims ~ age + log(power) + (1 | zone)", variance=0.2, **options)
    return [jc.tariff(banded), jc.tariff(grouped).edit({"age": {40: 2}, "fee": 0.01})]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
def test_the_quote_of_random_policies_is_what_predict_gives(tmp_path):
    if not shutil.which("soffice"):
        assert os.environ.get("CI") != "true", "CI must install LibreOffice"
        pytest.skip("needs LibreOffice")
    rng, expected = np.random.default_rng(0), {}
    for number, made in enumerate([*(typed_tariff(rng) for _ in range(6)), *fitted_tariffs()]):
        made.write(path := tmp_path / f"{number}.xlsx")
        book, crossed = openpyxl.load_workbook(path), "usage:power" in made.tables
        for case in range(12):
            policy = {name: values[rng.integers(len(values))] for name, values in VALUES.items()}
            if crossed:  # an interaction's number must lie within its table
                policy |= {
                    "power": rng.choice([80, 80.5]).item(),
                    "usage": VALUES["usage"][case % 3],
                }
            sheet = book.copy_worksheet(book["Quote"])
            sheet.title = f"Case {case}"
            for name, cell in sheet.iter_rows(min_row=5, max_col=2):
                if name.value is None:
                    break
                cell.value = policy[name.value]
                cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
            try:
                premium = made.predict({name: [value] for name, value in policy.items()}).iloc[0]
            except jc.JaxcredError:
                premium = None
            expected.setdefault(path, {})[sheet.title] = premium, policy
        book.save(path)
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        tmp_path / "out",
    ]
    subprocess.run([*command, *expected], check=True, capture_output=True, timeout=300)
    wrong, priced = [], 0
    for path, cases in expected.items():
        book = openpyxl.load_workbook(tmp_path / "out" / path.name, data_only=True)
        for title, (premium, policy) in cases.items():
            quote, priced = book[title]["B2"].value, priced + (premium is not None)
            if quote != ("#N/A" if premium is None else pytest.approx(premium, rel=1e-10)):
                wrong.append((path.name, title, policy, quote, premium))
    assert not wrong, "\n".join(map(str, wrong))
    assert priced > 50
