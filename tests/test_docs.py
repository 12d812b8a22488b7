"""The manual's examples run, its figures match the code, and it builds as a site."""

import re
import subprocess
import sys
from decimal import Decimal
from functools import partial
from pathlib import Path

import jax
import pytest

from jaxcred.formulas.transforms import FUNCTIONS
from jaxcred.tables import limits

ROOT = Path(__file__).parents[1]
# An example, and what it prints if a block of text follows it.
BLOCK = re.compile(r"^```python\n(.*?)^```$(?:\n+```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d[\d,]*\.\d+(?:e[-+]\d+)?)")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TESTED_APART = {"rate-review.md"}  # in tests/cli, against its commands


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8")) and page.name not in TESTED_APART
    ],
    ids=lambda p: p.name,
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, request, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    if any("JAXCRED_DATA" in code for code, _ in BLOCK.findall(text)):
        monkeypatch.setenv("JAXCRED_DATA", str(request.getfixturevalue("data_path")("").resolve()))
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))
    for block in BLOCK.finditer(text):
        above = "\n" * text.count(
            "\n", 0, block.start(1)
        )  # so that a traceback has the page's lines
        exec(compile(above + block[1], str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert block[2] is None or is_shown(printed, block[2]), f"{block[1]}\nprints\n{printed}"


def is_shown(printed, shown):
    """Spacing is free, a last decimal may be off by one, and a line "..." leaves some out."""
    pattern, numbers = "", []
    for piece in re.split(r"^ *(\.\.\.) *$", shown, flags=re.MULTILINE):
        parts = NUMBER.split(piece)
        words = (r"\s*".join(map(re.escape, part.split())) for part in parts[::2])
        pattern += ".*?" if piece == "..." else rf"\s*{NUMBER.pattern}\s*".join(words)
        pattern, numbers = pattern + r"\s*", numbers + parts[1::2]
    if not (found := re.fullmatch(r"\s*" + pattern, printed, re.DOTALL)):
        return False
    pairs = (
        [Decimal(x.replace(",", "")) for x in two]
        for two in zip(numbers, found.groups(), strict=True)
    )
    return all(abs(a - b) <= Decimal(1).scaleb(a.as_tuple().exponent) for a, b in pairs)


def test_wrong_output_is_told_from_right():
    printed = "z   0.505\nrate 1,200.5\nrows 12\n"
    assert is_shown(printed, "z 0.506\n...\nrows 12\n")
    for wrong in ("z 0.507\n...\n", "z 0.505\n", "...\nrows 13\n", "y 0.505\n...\n"):
        assert not is_shown(printed, wrong)


def test_the_stated_limits_and_transforms_are_the_real_ones():
    text = (ROOT / "docs" / "limits.md").read_text("utf-8")
    stated = {name: value for value, name in re.findall(r"\| ([\d,]+) \| `(\w+)` \|", text)}
    assert stated == {name: f"{value:,}" for name, value in vars(limits).items() if name.isupper()}
    named = {name.removeprefix("np.").removeprefix("pd.") for name in FUNCTIONS}
    assert named <= set(re.findall(r"`([\w.]+)", text))


def tables(page):
    """Each table's rows, split as GitHub splits them: at every pipe without a backslash."""
    text = re.sub(r"^```.*?^```$", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        yield [re.split(r"(?<!\\)\|", line.strip())[1:-1] for line in table.splitlines()]


def test_no_table_cell_holds_an_unescaped_pipe():
    split = [
        (page.name, row)
        for page in PAGES
        for table in tables(page)
        for row in table
        if len(row) != len(table[0]) or any(cell.count("`") % 2 for cell in row)
    ]
    assert not split


def test_the_site_builds_with_its_formulas_and_tables(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "<msqrt>" in (tmp_path / "plots.html").read_text("utf-8")
    for page in tmp_path.glob("*.html"):
        prose = re.sub(r"<(code|script)\b.*?</\1>", "", page.read_text("utf-8"), flags=re.DOTALL)
        assert not re.findall(r"\$|\\[a-zA-Z]{2,}", prose), f"a formula in {page.name} is not set"
    for page in (ROOT / "docs").glob("*.md"):
        built = (tmp_path / f"{page.stem}.html").read_text("utf-8")
        cells = re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", built, re.DOTALL)
        written = [cell for header, _, *rows in tables(page) for r in (header, *rows) for cell in r]
        assert len(cells) == len(written), page.name
        for cell, source in zip(cells, written, strict=True):
            shown = re.sub(r"<math\b.*?</math>", "", cell, flags=re.DOTALL)
            assert shown.count("|") == source.count(r"\|") and r"\|" not in shown, source
