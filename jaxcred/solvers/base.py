"""jaxopt's solver interface, without its import warning and with a smaller compiled loop."""

from typing import Any

import jax

from jaxcred._warnings import ignoring
from jaxcred.solvers.drivers import on_host

with ignoring("JAXopt is no longer maintained"):
    from jaxopt import loop
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["LoopSolver", "OptStep"]


class LoopSolver(IterativeSolver):
    """An `IterativeSolver` whose state has `done`.

    jaxopt's loop runs it: stepped from Python for NumPy parameters, and compiled for JAX's.
    Derivatives come from `solvers.implicit`, which unlike jaxopt's also has a forward mode.
    """

    maxiter: int
    implicit_diff = False

    def __post_init__(self) -> None:
        """Leave `update` unjitted: the loop traces it once."""

    def _cond_fun(self, inputs: tuple) -> Any:
        return ~inputs[0].state.done

    def _run(self, init_params: Any, *args: Any) -> OptStep:
        """jaxopt's own traces the first update apart from the rest, which doubles the compiling."""
        first: tuple = OptStep(init_params, self.init_state(init_params, *args)), (args, {})
        stepped = on_host(*jax.tree.leaves(init_params))
        return loop.while_loop(
            self._cond_fun, self._body_fun, first, self.maxiter, unroll=stepped, jit=not stepped
        )[0]
