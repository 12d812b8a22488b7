"""Between a fit's vector of parameters and the names and units that its result shows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.engine import Layout, Model, Parameters, Term, TracedFit, covariance, split
from jaxcred.fitted.description import Description
from jaxcred.likelihoods.family import Parameter
from jaxcred.model_frame.arrays import Coefficients
from jaxcred.solvers.drivers import Array
from jaxcred.tables.errors import JaxcredError, listing, quoted
from jaxcred.terms.term import RandomTerm

Params = dict[str, Any]
STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Point:
    """A fit's estimates as JAX values, under the result's own names.

    `point[name]` looks in `params`, and then in `extra`.

    Attributes
    ----------
    beta : array
        The coefficients, in order.
    params : dict
        Each coefficient by its name.
    extra : dict
        The other parameters of the family, the law and any correlation, by name.
    scale : array
        The dispersion.
    cov_re : dict
        Each random term's covariance matrix.

    Examples
    --------
    >>> book = jc.datasets.motor(500, 10)
    >>> fit = jc.glm("claims ~ usage", book, "poisson", exposure="exposure")
    >>> fit.delta_method(lambda point: point.premiums("usage"))["estimate"].round(3).tolist()
    [0.1, 0.211, 0.155]
    """

    beta: Array
    params: dict[str, Array]
    extra: dict[str, Array]
    scale: Array
    cov_re: dict[str, Array]
    _unconstrained: Params = field(repr=False)
    _premiums: Callable = field(repr=False, metadata=STATIC)
    _model: tuple = field(default=(), repr=False)  # one that is traced, which is not static

    def __getitem__(self, name: str) -> Array:
        named = self.extra | self.params
        if name not in named:
            known = listing([*self.params, *self.extra], limit=15)
            raise JaxcredError(f"There is no coefficient {quoted(name)}: choose from {known}.")
        return named[name]

    def premiums(self, group: str | None = None) -> Array:
        """The premiums on today's experience, at these estimates.

        Parameters
        ----------
        group : str, optional
            As in the result's `premiums`.

        Returns
        -------
        array
            In the order of the result's `premiums(group)`.
        """
        return self._premiums(*self._model, self._unconstrained, group)


class Units(NamedTuple):
    """One predictor's coefficients: named = origin + slopes·solved."""

    origin: Array
    slopes: Array
    back: Array  # the inverse of `slopes`

    @classmethod
    def of(cls, coefficients: Coefficients) -> Self:
        slopes = coefficients.named(np.eye(coefficients.width))
        invert = np.linalg.inv if len(slopes) == coefficients.width else np.linalg.pinv
        return cls(coefficients.origin, slopes, invert(slopes))

    def named(self, solved: Array) -> Array:
        return self.origin + self.slopes @ solved

    def solved(self, named: Array) -> Array:
        return self.back @ (named - self.origin)

    def recentred(self, shifts: Array) -> Self:
        """For a design whose columns have lost these amounts, which the intercept takes up."""
        slopes, back = jnp.asarray(self.slopes), jnp.asarray(self.back)
        return self._replace(
            slopes=slopes.at[0].add(-shifts), back=back + jnp.outer(back[:, 0], shifts @ back)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParameterNames:
    """A pytree of parameters has "beta", and where the model has any, dicts by name: "parts",
    "spreads", "shapes" and "extra". A refit adds "held", for a variance that the table's fit held
    and the refit was given anew."""

    coefficients: tuple[tuple[str, ...], ...] = field(metadata=STATIC)  # of each predictor
    factors: tuple[str, ...] = field(metadata=STATIC)
    family_parameters: tuple[str, ...] = field(metadata=STATIC)  # those that `extra` shows
    units: tuple[Units, ...]
    scale_ratio: Array  # a GLM's scale is Pearson's, which moves in step with the likelihood's
    shown: tuple[Array, ...]  # for each term: the multiple and power that give the user's units

    @classmethod
    def of(cls, fit: Description, traced: TracedFit, coefficients: Coefficients) -> Self:
        every, estimates = (coefficients, *fit.linked.values()), fit.estimates
        pairs = zip(fit.factors, traced.model.terms, strict=True)
        return cls(
            tuple(tuple(each.names) for each in every),
            tuple(factor.name for factor in fit.factors),
            tuple(fit.extra_names),
            tuple(map(Units.of, every)),
            np.float64(estimates.scale) / estimates.extra.get(fit.family.dispersion or "", 1),
            tuple(_shown(factor, _parameters(term)) for factor, term in pairs),
        )

    def params(self, fit: TracedFit, vector: Any) -> Params:
        model, (beta, *parts) = fit.marginal, self.units
        layout = split(model, vector, fit.problem)
        free = [parameter.name for parameter in model.free_own(fit.problem.held)]
        linked = zip(model.linked, parts, layout.linked, strict=True)
        named = {
            "parts": {name: units.named(solved) for name, units, solved in linked},
            "spreads": self._by_factor(layout.entries),
            "shapes": self._by_factor(layout.shapes),
            "extra": dict(zip(free, layout.raw, strict=True)),
        }
        return {"beta": beta.named(layout.beta)} | {k: v for k, v in named.items() if v}

    def _by_factor(self, values: list[Array]) -> dict[str, Array]:
        return {name: each for name, each in zip(self.factors, values, strict=True) if len(each)}

    def at(self, fit: TracedFit, params: Params) -> tuple[TracedFit, Array]:
        """The fit with any variance that `params` holds, and the vector of the other parameters."""
        params, none = jax.tree.map(lambda x: jnp.asarray(x, float), params), jnp.zeros(0)
        entries, shapes = (
            [params.get(key, {}).get(name, none) for name in self.factors]
            for key in ("spreads", "shapes")
        )
        model, (beta, *parts) = fit.model, self.units
        pairs = zip(model.linked, parts, strict=True)
        linked = [units.solved(params["parts"][name]) for name, units in pairs]
        raw = jnp.array([params["extra"][p.name] for p in model.free_own(fit.problem.held)], float)
        groupings = tuple(
            grouping._replace(basis=params.get("held", {}).get(name, grouping.basis))
            for name, grouping in zip(self.factors, fit.problem.groupings, strict=True)
        )
        vector = Layout(beta.solved(params["beta"]), entries, shapes, linked, raw).joined()
        # XLA's simplifier aborts the process at an empty slice of a join that has empty parts.
        vector = jax.lax.optimization_barrier(vector)
        return replace(fit, problem=fit.problem._replace(groupings=groupings)), vector

    def point(self, model: Model, params: Params, at: Parameters, premiums: Callable) -> Point:
        named = dict(zip(self.coefficients[0], params["beta"], strict=True))
        for part, names in zip(model.linked, self.coefficients[1:], strict=True):
            named |= zip((f"{part}: {name}" for name in names), params["parts"][part], strict=True)
        roots = zip(self.factors, model.terms, at.roots, strict=True)
        return Point(
            jnp.asarray(params["beta"]),
            named,
            self._shapes(model, at) | {name: at.extra[name] for name in self.family_parameters},
            self.scale_ratio * at.extra.get(model.family.dispersion or "", jnp.ones(())),
            {name: covariance(term.law, root) for name, term, root in roots},
            params,
            premiums,
        )

    def _shapes(self, model: Model, at: Parameters) -> dict[str, Array]:
        """As in `variance_intervals`, and also without the term's name where that is clear."""
        shown, short = {}, []
        for factor, term, raw, units in zip(
            self.factors, model.terms, at.shapes, self.shown, strict=True
        ):
            for j, parameter in enumerate(_parameters(term)):
                value = units[j, 0] * parameter.constrain(raw[j]) ** units[j, 1]
                shown[f"{factor}: {parameter.name}"] = value
                short.append((parameter.name, value))
        names = [name for name, _ in short]
        return shown | {name: value for name, value in short if names.count(name) == 1}


def _parameters(term: Term) -> tuple[Parameter, ...]:
    """With the mean of "free_beta", which is none of the solver's: it follows the intercept."""
    return term.shape_parameters or term.law.parameters


def _shown(factor: RandomTerm, parameters: tuple[Parameter, ...]) -> np.ndarray:
    """A change of units is x → a·xᵇ, so two values give a and b."""
    ends = [[factor.shown(p.name, x) for x in (1.0, 2.0)] for p in parameters]
    return np.array([[one, np.log2(two / one)] for one, two in ends]).reshape(-1, 2)
