"""`fit.as_jax()`: a table's fit as pure JAX functions of its parameters and its data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace, set_current_trace
from jaxtyping import Array

from jaxcred.as_jax.drawing import drawable_outcomes, with_shared_kept
from jaxcred.as_jax.parameter_names import ParameterNames, Params, Point, check_like
from jaxcred.as_jax.penalties import on_whole_design, with_penalties
from jaxcred.as_jax.traced import held_in_refits, traced_fit
from jaxcred.engine import traced_fit as arrays
from jaxcred.engine.densities import Outcomes
from jaxcred.engine.model import Parameters
from jaxcred.engine.traced_fit import Maximum, TracedFit
from jaxcred.fitted.description import Description
from jaxcred.fitted.features import require
from jaxcred.fitted.targets import rated_by
from jaxcred.likelihoods.links import LOG
from jaxcred.likelihoods.own_code import identities
from jaxcred.runtime.precision import in_float64
from jaxcred.solvers.settings import threefry_key
from jaxcred.tables.errors import JaxcredError, choose, listing, warn

Data = dict[str, Array]


@functools.partial(jax.jit, static_argnums=0)
def _call(method: Callable, fit: TracedFit, data: Data, *args: Any) -> Any:
    """The arrays are arguments, so fits of one shape share their programs."""
    return method(fit.with_data(**data), *args)


def _predict(fit: TracedFit, vector: Array, effects: Any) -> Array:
    return jnp.where(fit.exposure == 0, 0, fit.rates(vector, effects) * fit.exposure)


def _premiums(fit: TracedFit, vector: Array, effects: Any, level: Array, labels: Array) -> Array:
    return fit.by_level(fit.rates(vector, effects), level, len(labels))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _simulate(
    outcomes: Outcomes | None, kept: tuple[int, ...], fit: TracedFit, data: Data, *args: Any
) -> Array:
    (key, vector, shifts), fit = args, fit.with_data(**data)
    at, problem = fit.unpack(vector), fit.problem
    roots = tuple(0 * root if k in kept else root for k, root in enumerate(at.roots))
    mean, *linked = (
        f._replace(offset=f.offset + s) for f, s in zip(problem.fixed, shifts, strict=True)
    )
    problem = problem._replace(rows=problem.rows._replace(offset=mean.offset), linked=tuple(linked))
    return arrays.simulate(fit.marginal, outcomes, at._replace(roots=roots), problem, key)


class _Table:
    """What a `JaxModel` keeps of its fit: names, and what it works out when first asked."""

    def __init__(self, fit: Description, refits: bool) -> None:
        self.fit, self.traced = fit, traced_fit(fit, refits)
        self.coefficients = fit.coefficients  # of the columns of `traced`
        if refits:
            self.traced, self.coefficients = on_whole_design(fit, self.traced)
        self.names, self.has_warned = ParameterNames(fit, self.traced, self.coefficients), False
        sample, self.known = fit.data.own_sample()
        self.known_offset = 0.0 if sample.complement is None else sample.complement
        self.known_offset = self.known_offset + self.coefficients.offset(sample.fixed)
        # No weight makes these rows count. Under the log link, `offset` says which are unexposed.
        self.unobserved = np.isnan(sample.measures.y)
        self.unexposed = (sample.measures.exposure == 0) & (fit.family.link != LOG)
        self.levels = functools.cache(self._levels)

    @in_float64
    def _levels(self, group: str | None) -> tuple[np.ndarray, np.ndarray]:
        table, targets, _ = rated_by(self.fit, group)
        return targets.level, np.arange(len(table))

    @functools.cached_property
    @in_float64
    def drawing(self) -> tuple[Outcomes | None, tuple[int, ...], list[np.ndarray]]:
        """The outcomes, the terms that are not drawn anew, and their part of each predictor."""
        fit, live = self.fit, self.fit.data.live[self.known]
        outcomes, shifts = drawable_outcomes(fit), []
        for kept, plain in zip(
            with_shared_kept(fit)[1].fixed, fit.fitted.problem.fixed, strict=True
        ):
            shifts.append(np.zeros(len(live)))
            shifts[-1][live] = kept.offset - plain.offset
        return outcomes, tuple(k for k, f in enumerate(fit.factors) if f.is_shared), shifts

    def premiums(self, params: Params, group: str | None) -> Array:
        return JaxModel(self, self.traced).premiums(params, group)


@jax.tree_util.register_pytree_node_class
class JaxModel:
    """A fit of `glm`, `glmm` or `hglm` as pure JAX functions.

    Each takes `y`, `weights` and `offset` by keyword, in place of those in `data`. The model is a
    pytree, so it can be an argument of a jitted function, or be moved by `jax.device_put`.
    """

    def __init__(self, table: _Table, traced: TracedFit) -> None:
        self._table, self._traced = table, traced

    def tree_flatten(self) -> tuple[tuple, _Table]:
        return (self._traced,), self._table

    @classmethod
    def tree_unflatten(cls, table: _Table, children: tuple) -> "JaxModel":
        return cls(table, *children)

    @property
    def data(self) -> Data:
        """`y`, `weights` and `offset`, with an entry for each row of the fit's `predict()`.

        Under the log link, `offset` holds the log exposure too. A complement is no part of it.
        """
        y, weights, offset = map(jnp.asarray, self._traced.problem.rows[:3])
        return {
            "y": self._spread(y),
            "weights": self._spread(weights),
            "offset": self._spread(offset - self._table.known_offset),
        }

    @property
    def params(self) -> Params:
        """The estimates, each free to take any real value. `estimates` gives their meaning."""
        return jax.tree.map(jnp.asarray, self._table.names.params(self._traced.vector))

    @property
    def effects(self) -> dict[str, Array]:
        """Each term's conditional modes, (levels, effects), in units of the term's spread."""
        return self._by_factor(map(jnp.asarray, self._traced.effects))

    def log_likelihood(self, params: Params, **data: Any) -> Array:
        """With the effects integrated out as the fit did. It is never the restricted one."""
        return self._call(TracedFit.log_likelihood, data, self._vector(params))

    def h_likelihood(self, params: Params, effects: dict[str, Array], **data: Any) -> Array:
        """The log-density of the responses and the effects together, for a sampler."""
        return self._call(
            TracedFit.h_likelihood, data, self._vector(params), self._effects(effects)
        )

    def predict(self, params: Params, *, effects: Any = None, **data: Any) -> Array:
        """Each row's posterior mean, as in the fit's `predict`; or its mean given `effects`."""
        means = self._call(_predict, data, self._vector(params), self._effects(effects))
        return self._spread(means, np.where(self._table.fit.data.measures.exposure == 0, 0, np.nan))

    def premiums(
        self, params: Params, group: str | None = None, *, effects: Any = None, **data: Any
    ) -> Array:
        """The column `premium` of the fit's `premiums(group)`; or the means given `effects`."""
        point = self._vector(params), self._effects(effects)
        return self._call(_premiums, data, *point, *self._table.levels(group))

    def estimates(self, params: Params) -> Point:
        """The parameters under the names and in the units of the fit's result."""
        at = self._call(_unpack, {}, self._vector(params))
        return self._table.names.point(params, at, self._table.premiums)

    def simulate(self, key: Array, params: Params, **data: Any) -> Array:
        """New responses, with new effects for the groups. Smooths and maps stay as fitted."""
        outcomes, kept, shifts = self._table.drawing
        given = self._traced, self._data(data), threefry_key(key), self._vector(params), shifts
        return self._spread(_simulate(outcomes, kept, *given))

    def fit(self, *, penalties: Any = None, **data: Any) -> "Refit":
        """The same model, fitted again by the same method, from the fitted values.

        A penalised or constrained model finds its own zeros, ties and bounds. `penalties` maps any
        of the names in the fit's `penalties` to a number, which may be traced. The other terms keep
        the fit's penalty, whether it was given or chosen.
        """
        names, data, selection = self._table.names, self._data(data), self._table.fit.selection
        traced = with_penalties(
            self._traced, list(selection.penalties if selection else ()), penalties
        )
        kind = type(traced)

        def at_maximum(method: Callable) -> Any:
            return _call(method, traced, data, maximum)

        maximum: Maximum = _call(kind.search, traced, data)
        params, units = names.params(maximum.vector), names.beta.slopes
        return Refit(
            {"params": params, "beta": params["beta"]},
            converged=lambda: maximum.converged & at_maximum(kind.exists_at),
            cov=lambda: units @ at_maximum(kind.covariance_at) @ units.T,
            llf=lambda: at_maximum(kind.llf_at),
            effects=lambda: self._by_factor(at_maximum(kind.modes_at)),
        )

    def __repr__(self) -> str:
        fit = self._table.fit
        return f"<JaxModel: {fit.data.formula.text!r}, {fit.family.name}>"

    def _call(self, method: Callable, data: dict[str, Any], *args: Any) -> Any:
        return _call(method, self._traced, self._data(data), *args)

    def _vector(self, params: Params) -> Array:
        return self._table.names.vector(params)

    def _by_factor(self, values: Any) -> dict[str, Array]:
        return dict(zip(self._table.names.factors, values, strict=True))

    def _effects(self, effects: Any) -> tuple[Array, ...] | None:
        if effects is None:
            return None
        check_like("effects", effects, self._by_factor(self._traced.effects))
        return tuple(jnp.asarray(effects[name], float) for name in self._table.names.factors)

    def _data(self, data: dict[str, Any]) -> Data:
        """Of the rows that can be predicted."""
        self.check_precision()
        known, arrays = self._table.known, {}
        for name, values in data.items():
            choose("array of the data", name, ("y", "weights", "offset"))
            values = values.to_numpy() if hasattr(values, "to_numpy") else values
            values = jnp.asarray(values, float)
            if values.shape not in (known.shape, ()):
                raise JaxcredError(
                    f"{name} has the shape {values.shape}, but needs an entry for each of the "
                    f"{len(known):,} rows that the fit kept: for many at once, use jax.vmap."
                )
            values = jnp.broadcast_to(values, known.shape)
            arrays[name] = values if known.all() else values[known]
        if "offset" in arrays:
            arrays["offset"] += self._table.known_offset
        if "weights" in arrays:
            void = self._table.unexposed | (self._table.unobserved & ("y" not in arrays))
            arrays["weights"] = jnp.where(void, 0, arrays["weights"])
        return arrays

    def _spread(self, values: Array, others: Any = 0.0) -> Array:
        known = self._table.known
        if known.all():
            return values
        return jnp.full(known.shape, others, values.dtype).at[np.flatnonzero(known)].set(values)

    def check_precision(self) -> None:
        if not (jax.config.values["jax_enable_x64"] or self._table.has_warned):
            self._table.has_warned = True
            warn(
                "JAX computes in float32, so this model's results have three or four digits: call "
                'jax.config.update("jax_enable_x64", True) for those of the fit.'
            )


def _unpack(fit: TracedFit, vector: Array) -> Parameters:
    return fit.unpack(vector)._replace(bases=())


@jax.tree_util.register_pytree_node_class
class Refit:
    """`params`, `effects`, `beta`, `cov` and `llf` of a refit. Trust them only if `converged`.

    Those that take more work are traced only when they are read, so that a derivative of `beta`
    does not pay for one of `cov`.
    """

    params: Params
    effects: dict[str, Array]
    beta: Array
    cov: Array
    llf: Array
    converged: Array
    _FIELDS = ("params", "effects", "beta", "cov", "llf", "converged")

    def __init__(self, ready: dict[str, Any], **later: Callable[[], Any]) -> None:
        vars(self).update(ready, _later=later, _trace=find_top_trace(()) if later else None)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_later", ()):
            raise AttributeError(name)
        with set_current_trace(self._trace):  # it belongs with the fit, wherever it is read
            return vars(self).setdefault(name, self._later[name]())

    def tree_flatten(self) -> tuple[list, None]:
        return [getattr(self, name) for name in self._FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list) -> "Refit":
        return cls(dict(zip(cls._FIELDS, children, strict=True)))

    def __reduce__(self) -> tuple:
        return Refit.tree_unflatten, (None, self.tree_flatten()[0])

    def __repr__(self) -> str:
        return f"Refit(beta={self.beta}, converged={self.converged})"


def estimates_by_vector(fit: Description) -> tuple[Callable[[Array], Point], np.ndarray]:
    """`estimates` as a function of β and the solver's other parameters, and their fitted values."""
    model = as_jax(fit, refits=False)
    return lambda vector: model.estimates(model._table.names.params(vector)), model._traced.vector


def as_jax(fit: Description, refits: bool = True) -> JaxModel:
    require(fit, "as_jax")
    table = in_float64(_Table)(fit, refits)
    if refits and (held := held_in_refits(fit)):
        warn(f"The fit has reached the limit of {listing(held)}, and a refit holds it there.")
    identities(table.traced.model)  # JAX forgets the programs of a user's code that has changed
    model = JaxModel(table, table.traced)
    model.check_precision()
    return model
