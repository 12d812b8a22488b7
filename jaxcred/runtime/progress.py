"""What long work is doing, shown on a terminal or in a notebook only."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

PATIENCE = 2.0  # seconds before anything is shown
_REFRESH = 0.2


class _Line:
    """One line on standard error, which a thread of its own redraws and finally wipes."""

    def __init__(self, stream: Any) -> None:
        self.activity, self.task = "working", ""
        self._stream, self._start, self._width = stream, time.monotonic(), 0
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._thread.start()

    def _show(self) -> None:
        wait = PATIENCE
        while not self._ended.wait(wait):
            seconds, wait = time.monotonic() - self._start, _REFRESH
            self._write(f"jaxcred: {self.task or self.activity} ({seconds:.0f} s)")
        if self._width:
            self._write("")

    def _write(self, text: str) -> None:
        # The cursor goes back to the start, so that a warning overwrites the line.
        with contextlib.suppress(OSError, ValueError):
            self._stream.write(f"\r{text:{self._width}}\r")
            self._stream.flush()
        self._width = max(self._width, len(text))

    def close(self) -> None:
        self._ended.set()
        self._thread.join()


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


def _is_watched(stream: Any) -> bool:
    if type(stream).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):
        return False


@contextlib.contextmanager
def watching() -> Iterator[None]:
    if _line.get() is not None or not _is_watched(sys.stderr):
        yield
        return
    line = _Line(sys.stderr)
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        line.close()


def report(activity: str) -> None:
    if (line := _line.get()) is not None:
        line.activity = activity


@contextlib.contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Counts a task's steps on the line, through the `advance(steps=1)` that it yields."""
    with watching():
        line, done = _line.get(), 0
        before = line.task if line else ""

        def advance(steps: int = 1) -> None:
            nonlocal done
            done += steps
            if line is not None and total is not None:
                line.task = f"{description.lower()}, {done:,} of {total:,}"

        report(description.lower())
        advance(0)
        try:
            yield advance
        finally:
            if line is not None:
                line.task = before


def interruptibly(activity: str, function: Callable[[], Result]) -> Result:
    """Runs native code that ignores Ctrl-C on another thread, so that the wait can be ended."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    line = _line.get()
    before = line.activity if line else ""
    report(activity)
    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():  # on Windows, only a wait with a limit sees the signal
        worker.join(_REFRESH)
    report(before)
    return outcome.result()
