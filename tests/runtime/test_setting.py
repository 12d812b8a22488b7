"""Threads, workers and progress around a table function."""

import _thread
import contextlib
import io
import multiprocessing
import pickle
import signal
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import jaxcred as jc
from jaxcred.runtime import precision, progress
from jaxcred.solvers.drivers import HOST

BOOK = jc.datasets.motor(900, 10)


@precision.in_float64
def threads():
    return HOST.get().threads


def test_a_users_limit_on_threads_holds(monkeypatch):
    monkeypatch.setattr(precision.os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    for limit in (1, 2):
        with threadpool_limits(limit):
            assert threads() == limit
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with threadpool_limits(2):
        assert threads() == 1


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    book, found = jc.datasets.motor(60_000, 10), []
    monkeypatch.setattr(precision, "_cores", lambda: 2)
    for limit in (1, 2):
        with threadpool_limits(limit):
            fit = jc.glmm("I(claims > 0) ~ age + usage + (1 | region)", book, "binomial")
        found.append([fit.llf, *fit.params, *fit.bse])
    assert found[0] == found[1]


def test_overlapping_calls_leave_blas_as_it_was(monkeypatch):
    class Library:
        num_threads = 4

        @contextlib.contextmanager
        def limit(self, limits):
            before, self.num_threads = self.num_threads, limits
            yield
            self.num_threads = before

    @precision.in_float64
    def call(entered, go):
        entered.set()
        go.wait(30)

    library, gates = Library(), [(threading.Event(), threading.Event()) for _ in range(2)]
    library.lib_controllers = [library]
    monkeypatch.setattr(precision._blas, "_controller", library)
    calls = [threading.Thread(target=call, args=gate) for gate in gates]
    for thread, (entered, _) in zip(calls, gates, strict=True):
        thread.start()
        entered.wait(30)
    assert library.num_threads == 1
    for thread, (_, go) in zip(calls, gates, strict=True):
        go.set()
        thread.join()
    assert library.num_threads == 4


@pytest.mark.parametrize(
    "fit",
    [
        lambda: jc.glm("claims ~ age", BOOK, "poisson", link="sqrt"),
        lambda: jc.hglm("I(claims > 0) ~ bs(age, df=4) + (1 | region)", BOOK, "binomial"),
        lambda: jc.buhlmann_straub(BOOK, ratio="claims", group="region"),
    ],
)
def test_a_used_fit_can_be_pickled(fit):
    fit = fit()
    premiums, back = fit.premiums(), pickle.loads(pickle.dumps(fit))
    assert back.premiums().equals(premiums) and back.summary() == fit.summary()
    np.testing.assert_array_equal(back.predict(BOOK), fit.predict(BOOK))


def in_child(pipe):
    try:
        jc.glm("claims ~ age", BOOK, "poisson")
    except jc.JaxcredError as error:
        pipe.send(str(error))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_is_refused():
    jc.glm("claims ~ age", BOOK, "poisson")
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(
        target=in_child, args=(theirs,), daemon=True
    )
    child.start()
    assert ours.poll(60) and "spawn" in ours.recv()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_on_a_terminal_only(monkeypatch, is_terminal):
    shown = threading.Event()

    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

        def flush(self):
            if "refitting, 1 of 2" in self.getvalue():
                shown.set()

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    monkeypatch.setattr(progress, "PATIENCE", 0)
    with progress.progress("Outer"), progress.progress("Refitting", total=2) as advance:
        advance()
        assert shown.wait(30 if is_terminal else 0.3) == is_terminal
    assert not stream.getvalue().rstrip("\r").rsplit("\r")[-1].strip()  # wiped at the end


@pytest.fixture
def ctrl_c():
    """A shell starts a background job with Ctrl-C ignored, and Python then sets no handler."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_ends_the_wait_for_a_compilation(ctrl_c):
    release = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        progress.interruptibly("compiling", lambda: (_thread.interrupt_main(), release.wait(60)))
    assert not release.is_set()
    release.set()
