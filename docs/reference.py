"""Expands `::: module names…` into each name's signature and docstring as the site is built."""

import importlib
import inspect
import re


def _signature(name: str, value: object) -> str:
    if inspect.isclass(value) and issubclass(value, Exception):
        return name
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
    ]
    return f"{name}{inspect.Signature(bare)}"


def _entries(found: re.Match) -> str:
    path, *names = found[1].split()
    module = importlib.import_module(path)
    entries = []
    for name in names or module.__all__:
        value = getattr(module, name)
        if not inspect.ismodule(value):
            call = _signature(f"{path}.{name}", value)
            entries.append(f"### {name}\n\n```py\n{call}\n```\n\n{inspect.getdoc(value) or ''}")
    return "\n\n".join(entries)


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"^::: (.+)$", _entries, markdown, flags=re.MULTILINE)
