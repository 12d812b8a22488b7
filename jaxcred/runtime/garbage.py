"""Pauses Python's garbage collector during work whose objects nearly all stay alive."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused(*, then_collect: bool = False) -> Iterator[None]:
    """Collect nothing inside the block. A collector that the user turned off stays off.

    `then_collect` ends with one full collection. After a great many new objects one is due, and
    would otherwise interrupt whatever comes next.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
        if then_collect:
            gc.collect()
    finally:
        gc.enable()
