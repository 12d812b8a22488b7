"""A mixed model's static description, its data, and the layout of its parameters.

Effects are v = Λu with u close to standard normal, as in lme4, so a variance of zero is an
ordinary point. Λ = basis·T, where the solver moves the entries of the triangular T.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.links import IDENTITY, LOG
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design, sum_by, take
from jaxcred.models.extras import free_parameters, unpack_extra


class Term(NamedTuple):
    """One grouping factor."""

    levels: int
    law: Law = laws.NORMAL
    blocks: tuple[int, ...] = (1,)  # effects are correlated within each block of columns
    shared: bool = False  # independent effects with one variance for all columns
    held: bool = False  # the covariance is given

    @property
    def width(self) -> int:
        return sum(self.blocks)

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of T that are not always zero."""
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        rows, columns = np.nonzero(np.tril(block[:, None] == block))
        return rows, columns

    @property
    def free(self) -> int:
        return 0 if self.held else 1 if self.shared else len(self.entries[0])


class Model(NamedTuple):
    family: Family
    terms: tuple[Term, ...]  # the one with most effects first
    method: str  # "laplace", "quadrature", "exact", "pseudo" or "eql"
    restricted: bool = False  # β is integrated out too: REML, or the adjusted profile h
    nodes: int = 1
    axis_name: str | None = None

    @property
    def is_linear(self) -> bool:
        """Whether h is quadratic, so that one Newton step is exact."""
        normal = families.is_kind(self.family, families.NORMAL) and self.family.link == IDENTITY
        return normal and all(term.law == laws.NORMAL for term in self.terms)

    @property
    def is_linearised(self) -> bool:
        """Whether the estimates solve equations that are no objective's gradient."""
        return self.method in ("pseudo", "eql")

    @property
    def joint(self) -> bool:
        """Whether β maximises h along with the effects, and not the marginal likelihood."""
        if self.is_linear and self.axis_name:
            return self.is_linearised  # β's information is free of β, so REML needs no inner β
        return self.restricted or self.is_linearised or self.is_linear

    @property
    def is_concave(self) -> bool:
        kernel = self.family.kernel
        natural = kernel is not None and kernel.link == self.family.link
        natural &= not families.is_kind(self.family, families.INVERSE_GAUSSIAN)
        return natural and all(term.law in laws.LAWS.values() for term in self.terms)

    @property
    def is_scalar(self) -> bool:
        return len(self.terms) == 1 and self.terms[0].width == 1

    @property
    def is_poisson(self) -> bool:
        return families.is_kind(self.family, families.POISSON) and self.family.link == LOG


class Grouping(NamedTuple):
    """One factor's data. Without `group` each row is a level; without `Z` it is an intercept."""

    group: Int[Array, " n"] | None
    Z: Float[Array, "n q"] | None
    basis: Any = None  # (q, q); Λ itself if the term is held
    present: Bool[Array, " levels"] | None = None  # the levels that have any weight

    def total(self, values: Array, levels: int) -> Array:
        return values if self.group is None else sum_by(values, self.group, levels)

    def spread(self, values: Array) -> Array:
        return values if self.group is None else take(values, self.group)

    def loading(self, root: Array) -> Array:
        """ZΛ, with one row standing for all if there is no Z."""
        return root if self.Z is None else self.Z @ root


class Anchor(NamedTuple):
    """A faint pull on β, which keeps a coefficient finite where the data would not."""

    centre: Float[Array, " p"]
    precision: Float[Array, " p"]


class Problem(NamedTuple):
    design: Design
    rows: Rows
    groupings: tuple[Grouping, ...]
    plan: Any  # a nested.Nesting or a crossed.Crossing
    held: Extra
    anchor: Anchor | None = None


class Modes(NamedTuple):
    """Where h is greatest. `beta` is empty unless the model is `joint`."""

    beta: Float[Array, " p"]
    effects: tuple[Float[Array, "levels q"], ...]  # u


class Parameters(NamedTuple):
    beta: Float[Array, " p"]  # empty if the model is `joint`
    roots: tuple[Float[Array, "q q"], ...]  # Λ
    extra: Extra


def split(model: Model, params: Array, problem: Problem) -> tuple[Array, list[Array], Array]:
    """The solver's vector as β, each term's entries of T, and the family's raw parameters."""
    sizes = [0 if model.joint else problem.design.width, *(term.free for term in model.terms)]
    beta, *entries, raw = jnp.split(params, list(accumulate(sizes)))
    return beta, entries, raw


def triangle(term: Term, entries: Array) -> Array:
    """T."""
    identity = jnp.eye(term.width, dtype=entries.dtype)
    if term.free <= 1:
        return identity if term.held else identity * entries[0]
    return jnp.zeros_like(identity).at[term.entries].set(entries)


def variance_floor(dtype: Any) -> float:
    """Relative to its start. Unlike the normal, other laws cannot be evaluated at variance 0."""
    return float(jnp.finfo(dtype).eps) ** 0.6


def unpack(model: Model, params: Array, problem: Problem) -> Parameters:
    beta, entries, raw = split(model, params, problem)
    roots = []
    for term, grouping, own in zip(model.terms, problem.groupings, entries, strict=True):
        if term.law != laws.NORMAL:
            own = jnp.sqrt(own**2 + variance_floor(own.dtype))
        roots.append(grouping.basis @ triangle(term, own))
    return Parameters(beta, tuple(roots), unpack_extra(model.family, raw, problem.held))


def has_lone_dispersion(model: Model, held: Any) -> bool:
    return [p.name for p in free_parameters(model.family, held)] == [model.family.dispersion]
