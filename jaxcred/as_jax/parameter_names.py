"""Between a fit's vector of parameters and the names and units that its result shows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.engine.model import Layout, Parameters, covariance, split
from jaxcred.engine.traced_fit import TracedFit
from jaxcred.fitted.description import Description
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.solvers.drivers import Array
from jaxcred.tables.errors import JaxcredError, listing, quoted

Params = dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Point:
    """A fit's estimates as JAX values, under the result's own names.

    `params` and `extra` are dicts of numbers, `cov_re` is a dict of matrices, and `beta` holds
    the coefficients in order. `point[name]` looks in `params`, and then in `extra`.
    """

    beta: Array
    params: dict[str, Array]
    extra: dict[str, Array]
    scale: Array
    cov_re: dict[str, Array]
    _unconstrained: Params = field(repr=False)
    _premiums: Callable = field(repr=False, metadata={"static": True})

    def __getitem__(self, name: str) -> Array:
        named = self.extra | self.params
        if name not in named:
            known = listing([*self.params, *self.extra], limit=15)
            raise JaxcredError(f"There is no coefficient {quoted(name)}: choose from {known}.")
        return named[name]

    def premiums(self, group: str | None = None) -> Array:
        """The premiums on today's experience, in the order of the result's `premiums(group)`."""
        return self._premiums(self._unconstrained, group)


class _Units:
    """One predictor's coefficients: named = origin + slopes·solved."""

    def __init__(self, coefficients: Coefficients, width: int) -> None:
        self.origin = coefficients.origin
        self.slopes = coefficients.named(np.eye(width))
        square = len(self.origin) == width
        self._back = np.linalg.inv(self.slopes) if square else np.linalg.pinv(self.slopes)

    def named(self, solved: Array) -> Array:
        return self.origin + self.slopes @ solved

    def solved(self, named: Array) -> Array:
        return self._back @ (named - self.origin)


class ParameterNames:
    """A pytree of parameters has "beta", and where the model has any, dicts by name: "parts",
    "spreads", "shapes" and "extra"."""

    def __init__(self, fit: Description, traced: TracedFit, coefficients: Coefficients) -> None:
        self._fit, self._model, problem = fit, traced.model, traced.problem
        self.factors = [factor.name for factor in fit.factors]
        self.beta = _Units(coefficients, problem.design.width)
        self._parts = {
            name: _Units(own, design.width)
            for (name, own), (design, _) in zip(fit.linked.items(), problem.linked, strict=True)
        }
        self._own = [parameter.name for parameter in traced.model.free_own(problem.held)]
        self._places = split(traced.marginal, np.arange(len(traced.vector)), problem)
        self._fitted = self.params(traced.vector)

    def params(self, vector: Any) -> Params:
        beta, entries, shapes, linked, raw = self._places
        pairs = zip(self._parts.items(), linked, strict=True)
        named = {
            "parts": {name: units.named(vector[own]) for (name, units), own in pairs},
            "spreads": self._by_factor(vector, entries),
            "shapes": self._by_factor(vector, shapes),
            "extra": {name: vector[place] for name, place in zip(self._own, raw, strict=True)},
        }
        return {"beta": self.beta.named(vector[beta])} | {k: v for k, v in named.items() if v}

    def _by_factor(self, vector: Any, places: list[np.ndarray]) -> dict[str, Array]:
        pairs = zip(self.factors, places, strict=True)
        return {name: vector[own] for name, own in pairs if len(own)}

    def vector(self, params: Params) -> Array:
        check_like("params", params, self._fitted)
        params, none = jax.tree.map(lambda x: jnp.asarray(x, float), params), jnp.zeros(0)
        entries, shapes = (
            [params.get(key, {}).get(name, none) for name in self.factors]
            for key in ("spreads", "shapes")
        )
        linked = [units.solved(params["parts"][name]) for name, units in self._parts.items()]
        raw = jnp.array([params["extra"][name] for name in self._own], float)
        return Layout(self.beta.solved(params["beta"]), entries, shapes, linked, raw).joined()

    def point(self, params: Params, at: Parameters, premiums: Callable) -> Point:
        fit, terms = self._fit, self._model.terms
        named = dict(zip(fit.coefficients.names, params["beta"], strict=True))
        for name, own in fit.linked.items():
            labels = (f"{name}: {term}" for term in own.names)
            named |= zip(labels, params["parts"][name], strict=True)
        name = fit.family.dispersion or ""
        # A GLM's scale is Pearson's, which moves in step with the likelihood's.
        ratio = at.extra[name] / fit.estimates.extra[name] if name in at.extra else jnp.ones(())
        roots = zip(self.factors, terms, at.roots, strict=True)
        return Point(
            jnp.asarray(params["beta"]),
            named,
            self._shapes(at) | {name: at.extra[name] for name in fit.own_names},
            fit.estimates.scale * ratio,
            {name: covariance(term.law, root) for name, term, root in roots},
            params,
            premiums,
        )

    def _shapes(self, at: Parameters) -> dict[str, Array]:
        """As in `variance_intervals`, and also without the term's name where that is clear."""
        shown, short = {}, []
        for factor, term, raw in zip(self._fit.factors, self._model.terms, at.shapes, strict=True):
            # The mean of "free_beta" is no parameter of the solver's: it follows the intercept.
            for j, parameter in enumerate(term.shape_parameters or term.law.parameters):
                value = parameter.constrain(raw[j])
                value = factor.shown(parameter.name, value)
                shown[f"{factor.name}: {parameter.name}"] = value
                short.append((parameter.name, value))
        names = [name for name, _ in short]
        return shown | {name: value for name, value in short if names.count(name) == 1}


def check_like(name: str, given: Any, fitted: Mapping) -> None:
    shapes = jax.tree.map(np.shape, fitted)
    if jax.tree.map(jnp.shape, given) != shapes:
        raise JaxcredError(
            f"{name} must be a pytree like model.{name}, with the shapes {shapes}: for many at "
            "once, use jax.vmap."
        )
