"""jaxopt's solver interface, without its import warning and with a smaller compiled loop."""

from typing import Any

import jax

from jaxcred._warnings import ignoring
from jaxcred.solvers.drivers import on_host, while_loop

with ignoring("JAXopt is no longer maintained"):
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["LoopSolver", "OptStep"]


class LoopSolver(IterativeSolver):
    """An `IterativeSolver` whose state has `iter_num` and `done`.

    NumPy parameters are stepped from Python, and JAX's in a `while_loop`. jaxopt's own loop
    traces the first update apart from the rest, which doubles the compile time. Derivatives come
    from `solvers.implicit`, which also has a forward mode.
    """

    maxiter: int
    implicit_diff = False

    def __post_init__(self) -> None:
        """Leave `update` unjitted: the loop traces it once."""

    def run(self, init_params: Any, *args: Any) -> OptStep:
        return while_loop(
            lambda step: ~step.state.done & (step.state.iter_num < self.maxiter),
            lambda step: self.update(step.params, step.state, *args),
            OptStep(init_params, self.init_state(init_params, *args)),
            on_host(*jax.tree.leaves(init_params)),
        )
