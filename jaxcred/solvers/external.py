"""Run a jaxopt solver class or an optax optimiser in place of Newton's method."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.solvers.drivers import Array, namespace, on_host
from jaxcred.solvers.linalg import damped_whitening
from jaxcred.support.exceptions import JaxcredError
from jaxcred.support.refusals import refusal

MAX_STEPS = 20_000
_PATIENCE = 200  # evaluations without any gain
_LONGEST = 16.0  # of a line search's steps
# jaxopt's classes that take a `fun`, but do something else with it than to minimise it freely.
_NO_MINIMISERS = re.compile("Broyden|LeastSquares|LineSearch|QP|Mirror|Projected|Proximal|Block")


class _Stalled(Exception):
    """A line search that has failed is tried again for as long as the solver may run."""


def check_solver(solver: Any, axis_name: str | None = None) -> None:
    if solver is not None and axis_name is not None:
        raise refusal("devices", "solver")
    if hasattr(solver, "run") and not callable(solver):
        raise TypeError(
            f"solver must be a jaxopt solver class, not one that is made already: pass "
            f"{type(solver).__name__}, with functools.partial for its options."
        )
    if not (solver is None or callable(solver) or _is_optax(solver)):
        raise TypeError(f"solver must be a jaxopt solver class or an optax optimiser: {solver!r}")
    if callable(solver):
        _check_class(solver)


def _check_class(solver: Callable) -> None:
    maker, name = _maker(solver), _name(solver)
    package = getattr(maker, "__module__", "").partition(".")[0]
    if package == "optax":
        raise TypeError(
            f"solver must be an optax optimiser that is made already: call optax.{name}, as in "
            "optax.adam(0.05)."
        )
    if package != "jaxopt":
        return
    takes, given = inspect.signature(maker).parameters, getattr(solver, "keywords", {})
    if "fun" not in takes or _NO_MINIMISERS.search(name):
        raise TypeError(
            f"jaxopt's {name} does not minimise a function without constraints, so it cannot be "
            "the solver: use one that does, such as jaxopt.LBFGS."
        )
    if lacking := [
        key
        for key, each in takes.items()
        if each.default is each.empty and key not in ("fun", *given)
    ]:
        raise TypeError(
            f"jaxopt's {name} needs {' and '.join(lacking)}: give that with functools.partial."
        )


def _maker(solver: Any) -> Any:
    return _maker(solver.func) if isinstance(solver, functools.partial) else solver


def _name(solver: Any) -> str:
    return getattr(_maker(solver), "__name__", "that was given")


def _is_optax(solver: Any) -> bool:
    return hasattr(solver, "init") and hasattr(solver, "update") and not callable(solver)


def maximise_with(
    solver: Any, evaluate: Callable[[Array], Any], start: Array, curvature: Array, size: Array
) -> Array:
    """Maximise a sum over `size` observations with the user's solver.

    `evaluate(params)` starts with the value, and for NumPy arrays with its gradient too. The
    solver sees a mean loss in coordinates whose curvature starts as the identity, so that its
    usual step sizes suit any data.
    """
    check_solver(solver)
    if not len(start):
        return start
    xp, whiten = namespace(start), damped_whitening(curvature / size)
    tol = float(np.finfo(start.dtype).eps) ** 0.45 / xp.sqrt(size)
    if not on_host(start):
        moved = _minimise(solver, lambda x: -evaluate(start + x @ whiten)[0] / size, start, tol)
        return start + moved @ whiten

    best, highest, idle = start, -np.inf, 0

    def loss_and_slope(moved: Array) -> tuple[Array, Array]:
        nonlocal best, highest, idle
        with jax.disable_jit(False):
            value, gradient = evaluate(params := start + np.asarray(moved) @ whiten)[:2]
        best, highest, idle = (params, value, 0) if value > highest else (best, highest, idle + 1)
        if idle > _PATIENCE and not _is_optax(solver):
            raise _Stalled
        return jnp.asarray(-value / size), jnp.asarray(-whiten @ gradient / size)

    @jax.custom_jvp
    def loss(moved: Array) -> Array:
        return loss_and_slope(moved)[0]

    @loss.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, slope = loss_and_slope(*primals)
        return value, slope @ tangents[0]

    with jax.disable_jit():  # the solver's loops then run in Python, and hand over numbers
        try:
            return start + np.asarray(_minimise(solver, loss, start, tol)) @ whiten
        except _Stalled:
            return best


def _minimise(solver: Any, loss: Callable[[Array], Array], like: Array, tol: Array) -> Array:
    origin, name = jnp.zeros_like(like), _name(solver)
    if name.startswith("Scipy") and not on_host(like):
        raise JaxcredError(
            f"jaxopt's {name} runs in SciPy, outside any compiled program: use it on a table "
            "without device=, or use jaxopt.LBFGS."
        )
    try:
        if _is_optax(solver):
            return run_optax(solver, loss, origin, tol, MAX_STEPS)[0]
        made = solver(fun=loss, **_default_options(solver, tol))
        if type(made).__name__ in ("LBFGSB", "ScipyBoundedMinimize"):
            return made.run(origin, (origin - jnp.inf, origin + jnp.inf)).params
        return made.run(origin).params
    except (_Stalled, JaxcredError):
        raise
    except Exception as error:  # the loss has been evaluated already, so the fault is the solver's
        reason = f"{type(error).__name__}: {error}".splitlines()[0][:200].rstrip(".")
        raise JaxcredError(
            f"The solver {name} cannot minimise a function of one vector ({reason}): check its "
            "options, or use one such as jaxopt.LBFGS or optax.lbfgs()."
        ) from error


def _default_options(solver: Callable, tol: Array) -> dict[str, Any]:
    """The options that suit a fit, of those that the solver takes and the user has not set."""
    options = {"maxiter": 1000, "tol": tol, "implicit_diff": False, "unroll": False}
    takes = inspect.signature(solver).parameters
    if "linesearch" in takes:
        # A step that is cut at 1 can end where the loss is concave, and the next then goes uphill.
        options["max_stepsize"] = _LONGEST
    if not any(each.kind == each.VAR_KEYWORD for each in takes.values()):
        options = {name: value for name, value in options.items() if name in takes}
    chosen = set(getattr(solver, "keywords", ()))
    if not isinstance(_maker(solver), type):  # a function's defaults are the user's too
        chosen |= {name for name, each in takes.items() if each.default is not each.empty}
    return {name: value for name, value in options.items() if name not in chosen}


def run_optax(
    optimiser: Any, loss: Callable[[Array], Array], start: Array, tol: Array, steps: int
) -> tuple[Array, Array]:
    """The point with the least gradient, and its size: a fixed rate need not end at its best."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry: tuple) -> tuple:
        count, point, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(point)
        norm = jnp.linalg.norm(gradient)
        move, state = optimiser.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        best = jnp.where(norm < least, point, best)
        return count + 1, optax.apply_updates(point, move), state, best, jnp.fmin(norm, least)

    def going(carry: tuple) -> Array:
        count, point, _, _, least = carry
        return (count < steps) & (least > tol) & jnp.isfinite(point).all()

    first = (0, start, optimiser.init(start), start, jnp.array(jnp.inf, start.dtype))
    return jax.lax.while_loop(going, step, first)[3:]
