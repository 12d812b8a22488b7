"""A user's function may read a value that has changed since its program was compiled."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcred.runtime.compiled import forget_users_programs
from jaxcred.runtime.keys import Foreign, describe

_MOST = 256
_traces: dict[Any, str | None] = {}  # None for what holds only our own code


def refresh(owner: Any, calls: Callable[[Any], Any]) -> None:
    """Traces `calls(number)`, and drops the compiled programs if that changed for this `owner`."""
    if owner not in _traces:
        if len(_traces) >= _MOST:
            _traces.clear()
            forget_users_programs()
        try:
            describe(owner)
            _traces[owner] = None
        except Foreign:
            _traces[owner] = ""
    if _traces[owner] is None:
        return
    try:
        traced = jax.make_jaxpr(lambda number: calls(number))(np.float64(0.5))
    except Exception:  # the fit reports it, in the user's terms
        forget_users_programs()
        return
    digest = hashlib.sha256(str(traced).encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    if _traces[owner] not in ("", digest.hexdigest()):
        forget_users_programs()
    _traces[owner] = digest.hexdigest()
