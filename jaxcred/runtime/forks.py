"""JAX's threads do not survive a fork, so a child that used them would wait for ever."""

import os
import sys

from jaxcred.support.exceptions import JaxcredError

_used = _forked = False


def _note_fork() -> None:
    global _forked
    # JAX has no public way to ask whether it has started, without starting it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked = _forked or _used or bool(getattr(bridge, "_backends", None))


def refuse_forked() -> None:
    global _used
    _used = True
    if _forked:
        raise JaxcredError(
            "This process was forked after JAX had started, and JAX would hang in it: start "
            'workers with multiprocessing.get_context("spawn"), or with joblib.'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
