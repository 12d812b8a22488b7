"""Every public name is in the reference, with all its arguments described and an example that runs.

A member whose docstring starts with "Internal" serves the library alone, and needs no more.
"""

import ast
import doctest
import functools
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcred as jc

PAGES = sorted((Path(__file__).parents[1] / "docs" / "reference").glob("*.md"))
NAMES = [
    name for page in PAGES for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.M)
]
PACKAGES = ["bayes", "datasets", "limited_fluctuation", "persistency", "plots", "sklearn", "models"]
PACKAGES += ["models.cglm", "models.distributed", "models.full_credibility", "models.linear"]


def find(name):
    module, _, member = name.rpartition(".")
    return getattr(pkgutil.resolve_name(f"{module}:"), member)


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n-+$|\Z)", text or "", re.M | re.S)
    return found[1] if found else ""


def entries(text, *titles):
    """The names that these sections list, each with a description under it."""
    lines = "".join(section(text, title) for title in titles)
    heads = re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n +\S", lines, re.M)
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


def ours(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("jaxcred")]


def members(kind):
    """Each public method and property, as the nearest class that documents it defines it."""
    found = {}
    for base in reversed(ours(kind)):
        for name, value in vars(base).items():
            is_property = isinstance(value, property | functools.cached_property)
            if not name.startswith("_") and (is_property or inspect.isroutine(value)):
                value = getattr(value, "__func__", value)
                if getattr(value, "__module__", "") != "sklearn.utils._metadata_requests":
                    found[name] = value if value.__doc__ or name not in found else found[name]
    return {name: v for name, v in found.items() if not inspect.ismethoddescriptor(v) or v.__doc__}


def attributes(kind):
    """A record's fields, and what `__init__` sets."""
    names = {*getattr(kind, "_fields", ()), *getattr(kind, "__dataclass_fields__", ())}
    for base in ours(kind):
        for node in ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body:
            for part in ast.walk(node) if getattr(node, "name", "") == "__init__" else ():
                if isinstance(part, ast.Attribute) and isinstance(part.ctx, ast.Store):
                    names.add(part.attr)
    return {name for name in names if not name.startswith("_")}


def lacks_in_function(function, class_example=""):
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    arguments = set(signature.parameters) - {"self", "cls"}
    lacks = [f"argument {name}" for name in sorted(arguments - entries(text, "Parameters"))]
    if signature.return_annotation not in (None, "None") and not section(text, "Returns"):
        lacks.append("Returns")
    if ">>>" not in section(text, "Examples") and f".{function.__name__}(" not in class_example:
        lacks.append("Examples")
    return lacks


def lacks_in_class(kind):
    texts = [inspect.cleandoc(vars(base).get("__doc__") or "") for base in ours(kind)]
    if issubclass(kind, BaseException):
        return [] if texts[0] else ["a docstring"]
    listed = set().union(*(entries(text, "Parameters", "Attributes") for text in texts))
    lacks = [f"attribute {name}" for name in sorted(attributes(kind) - listed)]
    if section(texts[0], "Parameters"):  # users make it themselves
        arguments = set(inspect.signature(kind).parameters) - entries(texts[0], "Parameters")
        lacks += [f"argument {name}" for name in sorted(arguments)]
    lacks += ["Examples"] * (">>>" not in section(texts[0], "Examples"))
    examples = "".join(section(text, "Examples") for text in texts)
    for name, member in members(kind).items():
        if not member.__doc__:
            lacks.append(f"{name}: a docstring")
        elif inspect.isfunction(member) and not member.__doc__.startswith("Internal"):
            lacks += [f"{name}: {each}" for each in lacks_in_function(member, examples)]
    return lacks


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_is_described_in_full(name):
    value = find(name)
    lacks = lacks_in_class(value) if inspect.isclass(value) else lacks_in_function(value)
    assert not lacks, f"{name} lacks " + "; ".join(lacks)


def test_the_reference_has_every_exported_name():
    shown = [find(name) for name in NAMES]
    modules = [jc, *(pkgutil.resolve_name(f"jaxcred.{name}:") for name in PACKAGES)]
    exported = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    assert not [k for k, v in exported.items() if not inspect.ismodule(v) and v not in shown]


def docstrings():
    """Each text with examples once, by the first public name that has it."""
    found = {}
    for name in NAMES:
        value = find(name)
        owned = members(value) if inspect.isclass(value) else {}
        for label, each in {name: value, **{f"{name}.{k}": v for k, v in owned.items()}}.items():
            if ">>>" in (each.__doc__ or ""):
                found.setdefault(each.__doc__, label)
    return [pytest.param(text, id=label) for text, label in found.items()]


@pytest.mark.slow
@pytest.mark.parametrize("text", docstrings())
def test_an_example_prints_what_it_shows(text, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    restore = functools.partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64)
    request.addfinalizer(restore)
    names = {"jc": jc, "jax": jax, "jnp": jnp, "np": np, "pd": pd}
    example, report = doctest.DocTestParser().get_doctest(text, names, "example", None, 0), []
    runner = doctest.DocTestRunner(False, False, doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(example, out=report.append).failed, "".join(report)
