"""The manual's examples run, its figures match the code, and it builds as a site."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import pytest

from jaxcred.formulas.transforms import FUNCTIONS
from jaxcred.tables import limits

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, request):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    if any("JAXCRED_DATA" in block for block in BLOCK.findall(text)):
        monkeypatch.setenv("JAXCRED_DATA", str(request.getfixturevalue("data_path")("").resolve()))
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))
    for block in BLOCK.finditer(text):
        above = "\n" * text.count(
            "\n", 0, block.start(1)
        )  # so that a traceback has the page's lines
        exec(compile(above + block[1], str(page), "exec"), names)


def test_the_stated_limits_and_transforms_are_the_real_ones():
    text = (ROOT / "docs" / "limits.md").read_text("utf-8")
    stated = {name: value for value, name in re.findall(r"\| ([\d,]+) \| `(\w+)` \|", text)}
    assert stated == {name: f"{value:,}" for name, value in vars(limits).items() if name.isupper()}
    named = {name.removeprefix("np.").removeprefix("pd.") for name in FUNCTIONS}
    assert named <= set(re.findall(r"`([\w.]+)", text))


def test_the_site_builds_with_its_formulas(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "<msqrt>" in (tmp_path / "plots.html").read_text("utf-8")
    for page in tmp_path.glob("*.html"):
        prose = re.sub(r"<(code|script)\b.*?</\1>", "", page.read_text("utf-8"), flags=re.DOTALL)
        assert not re.findall(r"\$|\\[a-zA-Z]{2,}", prose), f"a formula in {page.name} is not set"
