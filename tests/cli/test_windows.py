import os
import sys
import types

import typer.core

import jaxcred as jc
from jaxcred.cli import run


def test_a_formula_is_not_expanded_as_windows_expands_arguments(tmp_path, monkeypatch, capsys):
    jc.datasets.motor().to_csv(book := tmp_path / "book.csv", index=False)
    windows = types.SimpleNamespace(**vars(os) | {"name": "nt"})
    monkeypatch.setattr(typer.core, "os", windows)
    monkeypatch.setattr(os.path, "expandvars", lambda text: text.replace("%%", "%"))
    options = ["--formula", "claims ~ I(age %% 2)", "--family", "poisson"]
    monkeypatch.setattr(sys, "argv", ["jaxcred", "rate", str(book), *options])
    assert run() == 0
    assert "claims ~ I(age %% 2)" in capsys.readouterr().out
