"""What editors, type checkers and `help()` see of the package, and how it is divided."""

import collections
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.tables import limits

SOURCE = Path(jc.__file__).parent
MODULES = {"jc": jc, "jc.models.distributed": jc.models.distributed} | {
    f"jc.{name}": getattr(jc, name) for name in jc.__all__ if inspect.ismodule(getattr(jc, name))
}
PUBLIC = {
    f"{path}.{name}": getattr(module, name)
    for path, module in MODULES.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# pandas ships no types. This is enough to tell a DataFrame from Any.
PANDAS_STUB = "class DataFrame: ...\ndef __getattr__(name: str): ...\n"
PROGRAM = """\
import jaxcred as jc
from jaxcred import GLMResult, MixedResult

book = jc.datasets.motor()
plain: GLMResult = jc.glm("claims ~ age", book, "poisson")
mixed: MixedResult = jc.glmm("claims ~ (1 | region)", book, "poisson")
linear = jc.buhlmann_straub(book, ratio="claims", group="region")
"""
TYPES = {
    "plain.premiums()": "pandas.DataFrame",
    "mixed.premiums()": "pandas.DataFrame",
    "linear.premiums()": "pandas.DataFrame",
    "mixed.bootstrap().premiums()": "pandas.DataFrame",
    "jc.read_table('book.csv')": "pandas.DataFrame",
    "mixed.bootstrap()": "Bootstrap",
    "linear": "BuhlmannStraubResult",
}
MISTAKES = {
    "jc.hglmm": "attr-defined",
    "mixed.premium()": "attr-defined",
    "jc.glm('claims ~ age', book, famly='poisson')": "call-arg",
    "wrong: GLMResult = mixed": "assignment",
}


@pytest.fixture(scope="module")
def mypy_says(tmp_path_factory):
    """mypy's first remark on each line of a user's program that gets one."""
    folder = tmp_path_factory.mktemp("user")
    lines = [*PROGRAM.splitlines(), *(f"reveal_type({x})" for x in (*PUBLIC, *TYPES)), *MISTAKES]
    (folder / "program.py").write_text("\n".join(lines))
    (folder / "pandas.pyi").write_text(PANDAS_STUB)
    # Like a user's, this run does not report on the library's own insides.
    settings = f"[mypy]\nmypy_path = {SOURCE.parent}\nfollow_imports = silent\n"
    (folder / "mypy.ini").write_text(settings)
    command = [sys.executable, "-m", "mypy", "program.py"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    remarks = re.findall(r"^program\.py:(\d+): (.*)$", done.stdout, re.MULTILINE)
    assert remarks, done.stdout + done.stderr
    return {lines[int(number) - 1]: remark for number, remark in reversed(remarks)}


def test_every_public_name_has_a_signature_for_mypy(mypy_says):
    seen = {name: mypy_says[f"reveal_type({name})"] for name in PUBLIC}
    typed = r'note: Revealed type is "(Overload\()?def (?!\(\*Any, \*\*Any\) -> Any)'
    assert not {name: remark for name, remark in seen.items() if not re.match(typed, remark)}


def test_results_and_their_tables_are_typed(mypy_says):
    for expression, kind in TYPES.items():
        assert mypy_says[f"reveal_type({expression})"].endswith(f'{kind}"'), expression


def test_mypy_finds_the_mistakes_and_no_others(mypy_says):
    errors = {line: remark for line, remark in mypy_says.items() if remark.startswith("error")}
    assert {
        line: re.findall(r"\[([\w-]+)\]$", text)[0] for line, text in errors.items()
    } == MISTAKES


def test_help_does_not_spell_out_the_array_types():
    shown = {
        name: str(inspect.signature(value))
        for name, value in PUBLIC.items()
        if not issubclass(value if inspect.isclass(value) else object, Exception)
    }
    assert "X: 'ArrayLike'" in shown["jc.models.fit_cglm"]
    assert not [name for name, text in shown.items() if re.search(r"numpy\.|jaxtyping\.", text)]


def test_no_package_holds_a_third_of_the_source():
    lines = collections.Counter()
    for path in SOURCE.rglob("*.py"):
        lines[path.relative_to(SOURCE).parts[0]] += len(path.read_text("utf-8").splitlines())
    name, most = lines.most_common(1)[0]
    assert most < lines.total() / 3, name


def test_raising_a_limit_takes_effect(monkeypatch):
    depth = limits.FORMULA_NESTING + 1
    formula = f"y ~ {'(' * depth}x{')' * depth}"
    table = pd.DataFrame({"x": [0.0, 0.0, 1.0, 1.0], "y": [1.0, 3.0, 4.0, 6.0]})
    with pytest.raises(jc.JaxcredError, match=f"limit of {depth - 1}"):
        jc.glm(formula, table, "normal")
    monkeypatch.setattr("jaxcred.tables.limits.FORMULA_NESTING", depth)
    assert jc.glm(formula, table, "normal").params["x"] == pytest.approx(3)
