"""Four virtual devices, and two processes on loopback, against one device."""

import functools
import os
import pickle
import socket
import subprocess
import sys
from contextlib import contextmanager

import jax
import numpy as np
import pytest

from jaxcred import models
from tests.models.distributed import worker

pytestmark = pytest.mark.slow  # each starts processes, which compile whole fits

CASES = worker.cases()
QUIET = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}


@contextmanager
def launched(task, folder, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    children = []
    try:
        for k in range(processes):
            place = [str(k), str(port)] if processes > 1 else []
            with open(folder / f"{k}.log", "w") as log:
                command = [sys.executable, worker.__file__, task, folder / f"{k}.out", *place]
                children.append(subprocess.Popen(command, env=env | QUIET, stdout=log, stderr=log))
        yield children
    finally:
        for child in children:
            child.kill()
            child.wait()


def results(folder, processes):
    with launched("fit", folder, processes) as children:
        for k, child in enumerate(children):
            assert child.wait(600) == 0, (folder / f"{k}.log").read_text()
    return [pickle.loads((folder / f"{k}.out").read_bytes()) for k in range(processes)]


@pytest.fixture(scope="module")
def four_devices(tmp_path_factory):
    return results(tmp_path_factory.mktemp("devices"), 1)[0]


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory):
    return results(tmp_path_factory.mktemp("processes"), 2)


@functools.cache
def on_one_device(name):
    function, arguments, _ = CASES[name]
    with jax.enable_x64(True):
        fit = jax.device_get(getattr(models, function)(**arguments))
    assert fit.converged
    return fit


def assert_same(found, expected):
    if not expected.extra_bse:  # on one device the normal model gives its scale no standard error
        found = found._replace(extra_bse={})
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-8, err_msg=str(path), strict=True)


@pytest.mark.parametrize("name", CASES)
def test_four_devices_give_the_answer_of_one(four_devices, name):
    assert_same(four_devices[name][0], on_one_device(name))


@pytest.mark.parametrize("name", CASES)
def test_two_processes_with_unequal_parts_give_the_answer_of_one(two_processes, name):
    function, arguments, holder = CASES[name]
    for process, found in enumerate(two_processes):
        expected, mine = on_one_device(name), holder == process
        if function == "fit_mixed":
            effects = expected.effects.copy()
            effects[~np.isin(np.arange(worker.GROUPS), arguments["group"][mine])] = np.nan
            expected = expected._replace(effects=effects)
        if function == "fit_cglm":
            fields = expected._asdict().items()
            own = {k: v[mine] for k, v in fields if np.shape(v)[:1] == mine.shape}
            expected = expected._replace(**own)
        assert_same(found[name][0], expected)


@pytest.mark.parametrize("name", CASES)
def test_only_arrays_of_parameter_size_travel(two_processes, name):
    fit, found = two_processes[0][name]
    # A curvature; and under REML, the slope of β's information in each of the 7 parameters.
    summed = {"glm": 3**2, "reml_slopes": 7 * 3**2, "cglm": 2**2, "cglm_exposed": 2**2}
    assert {kind for kind, _ in found} <= {"all-reduce", "all-gather"}
    assert max(size for kind, size in found if kind == "all-reduce") == summed.get(name, 4**2)
    # The gather is of each device's triangular factor of X, or for (5.8) of the estimates.
    gathered = max((size for kind, size in found if kind == "all-gather"), default=0)
    largest_share = -(-len(fit.beta) // 2)
    assert gathered == {"cglm": 0, "cglm_exposed": 4 * largest_share * 2}.get(name, 4 * 3**2)


def test_a_process_may_have_no_rows(two_processes):
    for found in two_processes:
        assert_same(found["empty"], on_one_device("glm"))


def test_a_mistake_in_one_process_is_an_error_in_both(two_processes):
    for found in two_processes:
        assert "More than one process has rows of group" in found["split"]
        assert "a row for each entry" in found["shape"]
        assert "different fits" in found["columns"]
    assert two_processes[0]["shape"].startswith("Process 1 cannot")


@pytest.mark.parametrize("task", ["kill 0", "kill 1"])
def test_when_one_process_dies_the_other_ends_with_an_error(task, tmp_path):
    dead = int(task[-1])
    with launched(task, tmp_path, 2) as children:
        assert children[dead].wait(300) == -9
        # The manual's promise, for the worker's timeout of 10 s.
        assert children[1 - dead].wait(2 * 10 + 10) != 0
    assert "fitted" not in (tmp_path / f"{1 - dead}.log").read_text()
