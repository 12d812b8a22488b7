"""A regression's static description, its data, and the layout of its parameters.

A GLM is a model without terms. A term's effects are v = Λu with u close to standard normal, as in
lme4, so a variance of zero is an ordinary point. Λ = basis·T, where the solver moves the entries
of the triangular T. Predictor 0 is the mean's, and the others belong to the family's parameters.
"""

import functools
from collections.abc import Collection, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcred.engine.design import Design
from jaxcred.engine.priors import Prior, Ridge
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods.correlations import Correlation, correlation_root
from jaxcred.likelihoods.family import Extra, Family, Parameter, boundary_floor
from jaxcred.likelihoods.laws import Law
from jaxcred.likelihoods.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers.drivers import Array, namespace

UNITLESS = (LOG, LOGIT, PROBIT, CLOGLOG)  # links on which a step of 1 is large, whatever the data


def free_parameters(family: Family, held: Collection[str] = ()) -> list[Parameter]:
    return [p for p in family.parameters if p.name not in held and p.name not in dict(family.fixed)]


def unpack_extra(family: Family, raw: Array, held: Extra, linked: Collection[str] = ()) -> Extra:
    """The own parameters by name, but those `linked` to a formula. The free ones are `raw`."""
    fixed = {
        name: namespace(raw).asarray(family.extra[name], raw.dtype) for name, _ in family.fixed
    }
    free = {
        p.name: p.constrain(raw[i]) for i, p in enumerate(free_parameters(family, [*held, *linked]))
    }
    return fixed | held | free


def pack_extra(family: Family, extra: Extra, held: Collection[str], like: Array) -> Array:
    raw = [p.unconstrain(extra[p.name]) for p in free_parameters(family, held)]
    return namespace(like, *raw).array(raw, like.dtype)


def extra_errors(family: Family, raw: Array, held: Collection[str], variances: Array) -> Extra:
    """The free parameters' standard errors, by the delta method."""
    free = enumerate(free_parameters(family, held))
    return {p.name: p.stretch(raw[i]) * namespace(variances).sqrt(variances[i]) for i, p in free}


class Term(NamedTuple):
    """One grouping factor. A smooth or a map is a term with one level and many columns."""

    levels: int
    law: Law = laws.NORMAL
    blocks: tuple[int, ...] = (1,)  # effects are correlated within each block of columns
    shared: bool = False  # one variance for all columns
    held: bool = False  # the covariance is given
    predictor: int = 0
    correlation: Correlation | None = None  # of a shared term's columns, if not independent
    sparse: bool = False  # the levels are the nodes of a Markov field, which has that correlation

    @property
    def width(self) -> int:
        return sum(self.blocks)

    @property
    def is_normal(self) -> bool:
        return self.law is laws.NORMAL or self.law == laws.NORMAL

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries of T that the solver moves."""
        return _entries(() if self.held else (1,) if self.shared else self.blocks)

    @property
    def shape_parameters(self) -> tuple[Parameter, ...]:
        """Those of its correlation or its law, which follow T's entries."""
        return () if self.law.replaces_intercept else (self.correlation or self.law).parameters

    @property
    def free(self) -> int:
        return len(self.entries[0]) + len(self.shape_parameters)


@functools.cache
def _entries(blocks: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    block = np.repeat(np.arange(len(blocks)), blocks)
    rows, columns = np.nonzero(np.tril(block[:, None] == block))
    return rows.astype(np.int32), columns.astype(np.int32)  # the same with or without float64


class Model(NamedTuple):
    family: Family
    terms: tuple[Term, ...] = ()  # the one with most levels first
    # Or "quadrature", "exact", "pseudo" (PQL), "eql", or "known", where nothing is estimated.
    method: str = "laplace"
    restricted: bool = False  # β is integrated out too: REML, or the adjusted profile h
    nodes: int = 1
    axis_name: str | None = None
    linked: tuple[str, ...] = ()  # the family's parameters that have a linear predictor

    @property
    def is_linear(self) -> bool:
        """Whether h is quadratic, so that one Newton step is exact."""
        normal = families.is_kind(self.family, families.NORMAL) and self.family.link == IDENTITY
        return normal and all(term.is_normal and not term.predictor for term in self.terms)

    @property
    def is_linearised(self) -> bool:
        """Whether the estimates solve equations that are no objective's gradient."""
        return self.method in ("pseudo", "eql")

    @property
    def joint(self) -> bool:
        """Whether β maximises h along with the effects, and not the marginal likelihood."""
        if self.axis_name or not self.terms or self.method == "known":
            return self.is_linearised or (self.restricted and not self.is_linear)
        return self.restricted or self.is_linearised or (self.is_linear and not self.linked)

    @property
    def is_concave(self) -> bool:
        kernel = self.family.kernel
        natural = kernel is not None and kernel.link == self.family.link
        natural &= not families.is_kind(self.family, families.INVERSE_GAUSSIAN)
        known = (t.is_normal or t.law in laws.LAWS.values() for t in self.terms)
        return natural and all(known) and self.random in ((), (0,))

    @property
    def is_scalar(self) -> bool:
        return len(self.terms) == 1 and self.terms[0].width == 1 and not self.terms[0].sparse

    @property
    def is_poisson(self) -> bool:
        return families.is_kind(self.family, families.POISSON) and self.family.link == LOG

    @property
    def is_unitless(self) -> bool:
        """Whether a step of 1 in η is a large one, whatever the data."""
        return self.family.link in UNITLESS

    @property
    def random(self) -> tuple[int, ...]:
        """The predictors that h is maximised over."""
        return tuple(sorted({0, *(term.predictor for term in self.terms)}))

    def with_beta_in_vector(self) -> "Model":
        """The model of Laplace's marginal likelihood, whose solver's vector starts with β."""
        # Under "known", even a linear model is not `joint`.
        return self._replace(restricted=False, method="known" if self.is_linear else "laplace")

    def free_own(self, held: Collection[str] = ()) -> list[Parameter]:
        """The family's parameters that are estimated as single numbers."""
        return free_parameters(self.family, [*held, *self.linked])


class Grouping(NamedTuple):
    """One term's data. Without `group` it has one level; without `Z` it is an intercept."""

    group: Int[Array, " n"]
    Z: Design | None
    basis: Any = None  # (q, q), or (1, 1) if shared; Λ itself if the term is held
    present: Bool[Array, " levels"] = None  # the levels that have any weight
    pairs: dict[int, Array] | None = None  # each row's pair of levels with each term it crosses
    points: Any = None  # what the term's correlation is a function of
    field: Any = None  # a sparse term's `fields.Field`
    intercept: Any = None  # the combination of β that is the law's parameter, if the law has one

    def part(self, rows: Any) -> "Grouping":
        group = None if self.group is None else self.group[rows]
        pairs = self.pairs and {k: codes[rows] for k, codes in self.pairs.items()}
        return self._replace(group=group, Z=self.Z and self.Z.part(rows), pairs=pairs)


class Fixed(NamedTuple):
    """A predictor's fixed part."""

    design: Design
    offset: Float[Array, " n"]


class GivenStart(NamedTuple):
    """A user's start values. The search finds its own for what is None or left out."""

    beta: Array | None
    extra: Extra
    covariances: tuple[Array | None, ...]  # of each term, as if it were to be held
    shapes: tuple[Array, ...]  # each term's `shape_parameters`, unconstrained


class Problem(NamedTuple):
    design: Design
    rows: Rows
    groupings: tuple[Grouping, ...] = ()
    plan: Any = None  # a `cholesky.plan.Plan`
    held: Extra = {}  # noqa: RUF012
    prior: Prior | None = None  # of β, or None for a flat one
    linked: tuple[Fixed, ...] = ()
    idle: Any = None  # which columns are all 0, and only keep a trace's shapes fixed
    # The rows that give the likelihood's constants, with how often each counts as its offset.
    distinct: Any = None
    plain_dispersion: Any = None  # without any effects, to tell when they leave no noise
    given: GivenStart | None = None

    @property
    def fixed(self) -> tuple[Fixed, ...]:
        return Fixed(self.design, self.rows.offset), *self.linked

    def part(self, rows: Any) -> "Problem":
        return self._replace(
            design=self.design.part(rows),
            rows=self.rows.part(rows),
            groupings=tuple([grouping.part(rows) for grouping in self.groupings]),
            linked=tuple(
                [Fixed(design.part(rows), offset[rows]) for design, offset in self.linked]
            ),
            distinct=None,  # they stand for the whole
        )


class Modes(NamedTuple):
    """The conditional modes, where h is greatest. `beta` is empty unless the model is `joint`."""

    beta: Float[Array, " p"]
    effects: tuple[Float[Array, "levels q"], ...]  # u


class Parameters(NamedTuple):
    beta: Float[Array, " p"]  # empty if the model is `joint`
    roots: tuple[Float[Array, "q q"], ...]  # Λ
    extra: Extra
    linked: tuple[Array, ...] = ()  # the other predictors' coefficients
    shapes: tuple[Array, ...] = ()  # each term's `shape_parameters`, unconstrained
    raw: Array | None = None  # the free ones of `extra`, unconstrained
    bases: tuple[Array, ...] = ()  # Λ where T is the identity


class WarmStart(NamedTuple):
    """What one evaluation of an objective hands to the next."""

    modes: Modes
    cov: Array | None = None  # β's, if the model is `joint`
    curvature: Any = None  # of h close by, in the objective's own form: it speeds up the search
    factored: Any = None  # the parameters beside β, their fields' priors, and H's factor
    only_beta: Any = None  # for NumPy: a tiny step, of which only the slopes in β are wanted


class Layout(NamedTuple):
    """The solver's vector, in its order."""

    beta: Array
    entries: list[Array]  # of each term's T
    shapes: list[Array]
    linked: list[Array]
    raw: Array

    def joined(self) -> Array:
        terms = [part for pair in zip(self.entries, self.shapes, strict=True) for part in pair]
        parts = [self.beta, *terms, *self.linked, self.raw]
        return namespace(*parts).concatenate(parts)


def split(model: Model, params: Any, problem: Problem) -> Layout:
    sizes = [0, 0 if model.joint else problem.design.width]
    for term in model.terms:
        sizes += [len(term.entries[0]), len(term.shape_parameters)]
    ends = [*accumulate(sizes + [design.width for design, _ in problem.linked]), None]
    beta, *parts, raw = (params[start:end] for start, end in pairwise(ends))
    count = 2 * len(model.terms)
    return Layout(beta, parts[0:count:2], parts[1:count:2], parts[count:], raw)


def triangle(term: Term, entries: Array) -> Array:
    """T, or just its one number if that scales the whole basis."""
    xp = namespace(entries)
    if len(entries) <= 1:
        return entries[None] if len(entries) else xp.ones((1, 1), entries.dtype)
    place = np.full((term.width, term.width), len(entries))
    place[term.entries] = np.arange(len(entries))
    return xp.append(entries, 0 * entries[0])[place]


def term_basis(term: Term, grouping: Grouping, shape: Array) -> Array:
    """Λ where T is the identity."""
    if term.correlation is not None and not term.sparse:
        return grouping.basis * correlation_root(term.correlation, shape, grouping.points)
    if len(grouping.basis) == term.width:
        return grouping.basis
    return grouping.basis * np.eye(term.width, dtype=grouping.basis.dtype)


def term_root(term: Term, basis: Array, entries: Array) -> Array:
    if not term.is_normal:  # unlike the normal, other laws cannot be evaluated at variance 0
        entries = namespace(entries).sqrt(entries**2 + boundary_floor(entries.dtype))
    factor = triangle(term, entries)
    return basis * factor if len(factor) == 1 else basis @ factor


def unpack(model: Model, params: Array, problem: Problem) -> Parameters:
    beta, entries, shapes, linked, raw = split(model, params, problem)
    if model.terms and model.terms[0].law.replaces_intercept:
        if problem.groupings[0].intercept is None:
            raise ValueError(
                'random="free_beta" takes the place of a formula\'s intercept: use hglm.'
            )
        shapes[0] = (problem.groupings[0].intercept @ beta)[None]
    bases = tuple(map(term_basis, model.terms, problem.groupings, shapes))
    roots = tuple(map(term_root, model.terms, bases, entries))
    extra = unpack_extra(model.family, raw, problem.held, model.linked)
    return Parameters(beta, roots, extra, tuple(linked), tuple(shapes), raw, bases)


def raw_own(model: Model, at: Parameters, held: Collection[str]) -> Array:
    """The family's free parameters, unconstrained."""
    if at.raw is not None:
        return at.raw
    return pack_extra(model.family, at.extra, [*held, *model.linked], at.beta)


def glm_vector(model: Model, at: Parameters, held: Collection[str] = ()) -> Array:
    """The solver's vector for a model without terms."""
    return namespace(at.beta).concatenate([at.beta, *at.linked, raw_own(model, at, held)])


def has_lone_dispersion(model: Model, held: Collection[str]) -> bool:
    """Whether a dispersion is the family's only free parameter. It then leaves a GLM's β alone."""
    return [p.name for p in model.free_own(held)] == [model.family.dispersion] and not model.linked


class Solution(NamedTuple):
    """What the engine returns for a GLM or a mixed model: the estimates `at`, and their errors."""

    cov: Float[Array, "p p"]
    llf: Float[Array, ""]
    scale: Float[Array, ""]
    extra_bse: Extra
    at: Parameters
    joint: Array | None  # the covariance of the solver's vector, where it was needed
    exists: Bool[Array, ""]  # False if a coefficient runs off to ±∞
    settled: Bool[Array, ""]  # the objective has stopped rising
    drift: Float[Array, " p"]  # the next Newton step, which shows the coefficients that run off
    entries: tuple[Array, ...] = ()  # of T; those that are zero but for the tolerance are zero
    standard: tuple[Array, ...] = ()  # the conditional modes of u
    limits: Sequence[Any] = ()  # a `boundaries.Limit` for each parameter that has run off
    ridge: Ridge | None = None  # the faint prior on β that stopped a coefficient from running off

    @property
    def beta(self) -> Float[Array, " p"]:
        return self.at.beta

    @property
    def extra(self) -> Extra:
        return self.at.extra


class Fitted(NamedTuple):
    """The engine's arguments at the estimates."""

    model: Model
    at: Parameters
    modes: Modes
    problem: Problem


def covariance(law: laws.Law, root: Array) -> Array:
    """`cov_re` from Λ, or from a stack of them."""
    return root @ root.mT if law == laws.NORMAL else law.variance_at(root)
