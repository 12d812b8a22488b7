"""`model.fit()`: a search from the fitted values, and derivatives that a failure cannot spoil.

The search sees only constants. Each result then gets its derivative from the maximum, through
inputs that are cut off where the search failed: under `vmap`, 0 × NaN would otherwise reach
whatever the members share.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import find_top_trace, set_current_trace
from jaxtyping import Array

from jaxcred.as_jax.arrays import Arrays, Given, Slots
from jaxcred.as_jax.parameter_names import ParameterNames, Params
from jaxcred.as_jax.restarts import aliased_columns, restarted, without_columns
from jaxcred.as_jax.variances import Holding, with_variances
from jaxcred.engine import Maximum, PenalisedFit, TracedFit
from jaxcred.solvers.batches import one_at_a_time
from jaxcred.solvers.implicit import already


class _Posed(NamedTuple):
    """What a refit solves, and how its results are named."""

    fit: TracedFit
    names: ParameterNames
    holding: Holding
    aliased: Array | None  # in the solver's order, or None where the fitted rows all still count


class _Found(NamedTuple):
    maximum: Maximum
    is_solved: Array  # if need be, without the aliased coefficients
    aliased: Array | None


def _posed(arrays: Arrays, given: Given, aliased: Array | None = None) -> _Posed:
    fit, names = arrays.fit_to(given), arrays.names
    if slopes := arrays.columns.moved(given.get("columns", {})):
        fit, names = restarted(fit, names, arrays.traced.problem, slopes)
    may_alias = arrays.is_book or bool(given.keys() & {"weights", "offset", "columns"})
    if isinstance(fit, PenalisedFit):  # its penalty may determine what the rows do not
        fit = replace(fit, penalty_weights=given.get("penalties", fit.penalty_weights))
    elif may_alias and fit.problem.design.width:
        if aliased is None:
            aliased = aliased_columns(fit.problem, arrays.name_order)
        fit = without_columns(fit, aliased)
    variances = {names.factors.index(name): v for name, v in given.get("variance", {}).items()}
    fit, holding = with_variances(fit, variances)
    return _Posed(fit, names, holding, aliased)


@jax.jit
def _search(arrays: Arrays, given: Given) -> _Found:
    fit, _, _, aliased = _posed(*jax.lax.stop_gradient((arrays, given)))
    maximum = fit.search()
    return _Found(maximum, maximum.converged & fit.exists_at(maximum), aliased)


@functools.partial(jax.jit, static_argnums=0)
def _result(read: Callable, arrays: Arrays, given: Given, found: _Found) -> Any:
    """`read(posed, maximum)`. Where the search failed it is finite, and has no derivative."""

    def differentiable(inputs: tuple[Arrays, Given, _Found]) -> Any:
        arrays, given, found = inputs
        posed = _posed(arrays, _cut_off(given, found.is_solved), found.aliased)
        return _cut_off(read(posed, posed.fit.following(found.maximum)), found.is_solved)

    posed = _posed(*jax.lax.stop_gradient((arrays, given)), found.aliased)
    evaluate = functools.partial(read, posed, found.maximum)
    # The information is as long a program as a search, and as slow to batch.
    value = one_at_a_time(evaluate) if read is _covariance else evaluate()
    value = jax.tree.map(lambda x: jnp.where(found.is_solved | jnp.isfinite(x), x, 0), value)
    return already(value, differentiable, (arrays, given, found))


def _cut_off(values: Any, is_solved: Array) -> Any:
    return jax.tree.map(lambda x: jnp.where(is_solved, x, jax.lax.stop_gradient(x)), values)


def _params(posed: _Posed, maximum: Maximum) -> Params:
    return posed.holding.params(posed.names, maximum.vector)


def _covariance(posed: _Posed, maximum: Maximum) -> Array:
    units = posed.names.units[0].slopes
    units = units if posed.aliased is None else units * ~posed.aliased
    return units @ posed.fit.covariance_at(maximum) @ units.T


def _llf(posed: _Posed, maximum: Maximum) -> Array:
    return posed.fit.llf_at(maximum)


def _effects(posed: _Posed, maximum: Maximum) -> tuple[Array, ...]:
    return posed.fit.modes_at(maximum)


@jax.jit
def _verdict(is_solved: Array, aliased: Array | None, name_order: Array) -> tuple[Array, Array]:
    aliased = jnp.zeros(len(name_order), bool) if aliased is None else aliased[name_order]
    return is_solved & ~aliased.any(), is_solved & aliased


def refit(arrays: Arrays, slots: Slots, given: Given) -> "Refit":
    """Fit the `given` data. Whatever is not given stays as it was in the table."""
    found, factors = _search(arrays, given), arrays.names.factors

    def result(read: Callable) -> Any:
        return _result(read, arrays, given, found)

    params = result(_params)
    converged, aliased = _verdict(found.is_solved, found.aliased, arrays.name_order)
    return Refit(
        {"params": params, "beta": params["beta"], "converged": converged, "aliased": aliased},
        cov=lambda: result(_covariance),
        llf=lambda: result(_llf),
        effects=lambda: dict(zip(factors, slots.by_level(result(_effects)), strict=True)),
    )


@jax.tree_util.register_pytree_node_class
class Refit:
    """The result of `JaxModel.fit`, as a pytree of arrays.

    `cov`, `llf` and `effects` are traced only when they are read, so that a derivative of `beta`
    does not pay for one of `cov`. A refit that has failed has finite values that mean nothing, and
    derivatives of 0, so that it harms no other under `jax.vmap`.

    Attributes
    ----------
    params : dict
        The estimates, as the model's other functions take them.
    effects : dict of arrays
        Each term's conditional modes, as in `JaxModel.effects`.
    beta : array
        The coefficients, in the order and units of the table fit's `params`.
    cov : array
        The covariance of `beta`, as the table's fit would report it.
    llf : array
        The log-likelihood: under REML the restricted one, and for a quasi family NaN.
    converged : bool array
        Whether the search ended at a maximum at which every coefficient is determined and finite.
    aliased : bool array
        For each coefficient, whether the rows leave it undetermined, as when they lack a level or
        a column is constant. It is then 0, as are its row and column of `cov`, and `converged` is
        false; but the other estimates are those of a table's fit that drops it. After any other
        failure, none is marked.

    Examples
    --------
    >>> fit = jc.glm("y ~ 1", {"y": [1, 2, 3]}, "poisson")
    >>> with jax.enable_x64(True):
    ...     refit = fit.as_jax().fit(y=np.array([3.0, 4.0, 5.0]))
    >>> bool(refit.converged), round(float(np.exp(np.asarray(refit.beta)[0])), 6)
    (True, 4.0)
    """

    params: Params
    effects: dict[str, Array]
    beta: Array
    cov: Array
    llf: Array
    converged: Array
    aliased: Array
    _FIELDS = ("params", "effects", "beta", "cov", "llf", "converged", "aliased")

    def __init__(self, ready: dict[str, Any], **later: Callable[[], Any]) -> None:
        vars(self).update(ready, _later=later, _trace=find_top_trace(()) if later else None)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_later", ()):
            raise AttributeError(name)
        with set_current_trace(self._trace):  # it belongs with the fit, wherever it is read
            return vars(self).setdefault(name, self._later[name]())

    def tree_flatten(self) -> tuple[list, None]:
        """Internal: every result, which traces those that were not read yet."""
        return [getattr(self, name) for name in self._FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list) -> "Refit":
        """Internal: the refit with these results."""
        return cls(dict(zip(cls._FIELDS, children, strict=True)))

    def __reduce__(self) -> tuple:
        return Refit.tree_unflatten, (None, self.tree_flatten()[0])

    def __repr__(self) -> str:
        return f"Refit(beta={self.beta}, converged={self.converged})"
