"""Progress of long work, on a terminal only."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

# A terminal has room for one live display, so work within work joins the outer one.
_display: ContextVar[Any] = ContextVar("display", default=None)


@contextlib.contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """A bar on standard error that vanishes at the end. It yields `advance(steps=1)`.

    Without a `total`, the bar shows only that the work goes on, and for how long.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda steps=1: None
        return
    from rich import progress as bars
    from rich.console import Console

    with contextlib.ExitStack() as stack:
        display = _display.get()
        if display is None:
            display = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.TaskProgressColumn(),
                bars.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            stack.enter_context(display)
            stack.callback(_display.reset, _display.set(display))
        task = display.add_task(description, total=total)
        stack.callback(display.remove_task, task)
        yield lambda steps=1: display.advance(task, steps)
