import ast
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxcred as jc
from jaxcred._warnings import held_warnings, ignoring
from jaxcred.tables.errors import warn


def test_threads_hold_only_their_own_warnings():
    together = threading.Barrier(4, timeout=60)

    def work(number):
        with held_warnings() as messages, ignoring("of another package"):
            together.wait()
            warn(f"from {number}")
            warnings.warn("of another package", stacklevel=1)
            together.wait()
        return messages

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        assert list(pool.map(work, range(4))) == [[f"from {number}"] for number in range(4)]
        assert warnings.filters == before
        warn("afterwards")
    assert [(str(w.message), w.filename) for w in caught] == [("afterwards", __file__)]


def test_warnings_survive_cross_validation_in_threads():
    book = jc.datasets.motor(1000, 10)
    fit = jc.glm("claims ~ usage + age", book, "poisson", exposure="exposure")
    with pytest.warns(jc.JaxcredWarning, match="afterwards"):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda seed: jc.cross_validate(fit, seed=seed), range(8)))
        warn("afterwards")


def test_no_module_swaps_the_warning_filters_of_the_process():
    swapping = [
        path.name
        for path in Path(jc.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
        and re.search(r"(catch_warnings|simplefilter)$", ast.unparse(node.func))
    ]
    assert swapping == []
