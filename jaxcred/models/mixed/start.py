"""Start values: a GLM, then a few cheap rounds of Schall's fixed point, one effect at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra
from jaxcred.likelihoods.links import CLOGLOG, LOG, LOGIT, PROBIT
from jaxcred.models.extras import pack_extra, unpack_extra
from jaxcred.models.glm import GLMProblem, across, climb_glm
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import poisson
from jaxcred.models.mixed.model import (
    Grouping,
    Model,
    Modes,
    Problem,
    Term,
    has_lone_dispersion,
    unpack,
    variance_floor,
)
from jaxcred.solvers.linalg import cholesky, damped_cholesky, lower_inverse

_ROUNDS = 8


class Start(NamedTuple):
    params: Array
    modes: Modes
    problem: Problem  # with each grouping's basis, in which T starts as the identity
    credibility: list[Array]  # a rough z for each effect


class _Rough(NamedTuple):
    effects: list[Array]  # (levels, q), on the whitened columns of Z
    variances: list[Array]  # (q,)
    credibility: list[Array]
    extra: Extra
    eta: Array


def find_start(model: Model, beta: Array, problem: Problem) -> Start:
    """A held term's grouping arrives with its covariance as the `basis`."""
    groupings = [
        g._replace(present=g.total(jnp.abs(problem.rows.weight), term.levels) > 0)
        for term, g in zip(model.terms, problem.groupings, strict=True)
    ]
    problem = problem._replace(groupings=tuple(groupings))
    still = jax.lax.stop_gradient(problem)
    extra: Extra = {}
    if not poisson.is_fast(model, problem):  # with exact Newton steps, a GLM would save little
        glm = GLMProblem(still.design, still.rows, still.held)
        params, _, glm = climb_glm(model.family, glm, beta, axis_name=model.axis_name, rough=True)
        beta, extra = params[: len(beta)], unpack_extra(model.family, params[len(beta) :], glm.held)
    if poisson.applies(model, problem):
        still = poisson.collapse(model, beta, still)[0]
    eta = still.rows.offset + (still.design.dot(beta) if still.design.width else 0)
    whitening = [
        _whitening(model, t, g, still) for t, g in zip(model.terms, still.groupings, strict=True)
    ]
    rough = _schall(model, eta, extra, still, whitening)

    effects, entries = [], []
    for k, (term, whiten) in enumerate(zip(model.terms, whitening, strict=True)):
        sd = jnp.sqrt(rough.variances[k])
        basis, standard = whiten * sd, rough.effects[k] / sd
        if term.held:
            basis, standard = _held_root(term, groupings[k].basis, sd[0]), 0 * standard
        groupings[k] = groupings[k]._replace(basis=basis)
        effects.append(standard)
        entries.append(jnp.asarray(np.equal(*term.entries)[: term.free], beta.dtype))
    raw = pack_extra(model.family, rough.extra, problem.held, beta)
    outer, inner = (beta[:0], beta) if model.joint else (beta, beta[:0])
    return Start(
        jnp.concatenate([outer, *entries, raw]),
        Modes(inner, tuple(effects)),
        problem._replace(groupings=tuple(groupings)),
        rough.credibility,
    )


def _held_root(term: Term, covariance: Array, unit: Array) -> Array:
    if term.law != laws.NORMAL:
        square = covariance / term.law.variance_at(jnp.ones_like(unit))
        return jnp.sqrt(jnp.maximum(square, variance_floor(unit.dtype) * unit**2))
    # A trace on the diagonal lets a singular covariance through, with finite derivatives.
    limits = jnp.finfo(unit.dtype)
    trace = 4 * limits.eps * jnp.diagonal(covariance) + limits.tiny**0.25 * unit**2
    return cholesky(covariance + jnp.diag(trace))


def _whitening(model: Model, term: Term, grouping: Grouping, problem: Problem) -> Array:
    """A matrix that gives Z columns of size 1, uncorrelated within each block."""
    live = (problem.rows.weight != 0).astype(problem.rows.y.dtype)
    if grouping.Z is None:
        return jnp.ones((1, 1), live.dtype)
    gram, count = across(((grouping.Z.T * live) @ grouping.Z, live.sum()), model.axis_name)
    identity = jnp.eye(term.width, dtype=live.dtype)
    if term.shared:
        return identity / jnp.sqrt(jnp.trace(gram) / count)
    within = np.zeros((term.width, term.width), bool)
    within[term.entries] = True
    root, _ = damped_cholesky(jnp.where(within | within.T, gram / count, 0))
    return lower_inverse(root).T


def _schall(
    model: Model, eta: Array, extra: Extra, problem: Problem, whitening: Sequence[Array]
) -> _Rough:
    family, rows = model.family, problem.rows
    unitless = family.link in (LOG, LOGIT, PROBIT, CLOGLOG)
    loadings = [g.loading(w) for g, w in zip(problem.groupings, whitening, strict=True)]
    layout = list(zip(model.terms, problem.groupings, loadings, strict=True))

    def total(values: Array) -> Array:
        return across(values.sum(axis=0), model.axis_name)

    def information(k: int, eta: Array, extra: Extra) -> tuple[Array, Array]:
        """Each effect's information, and the variance that gives a typical one z = ½."""
        term, grouping, loading = layout[k]
        weight = jnp.abs(by_row.working_weight(family, eta, rows, extra))
        own = grouping.total(weight[:, None] * loading**2, term.levels)
        assert grouping.present is not None
        half = total(grouping.present) / total(own)
        half = jnp.where(jnp.isfinite(half), half, 1)
        return own, jnp.full_like(half, half.min()) if term.shared else half

    def advance(_: int, old: _Rough) -> _Rough:
        eta, extra, found = old.eta, old.extra, []
        for k, (term, grouping, loading) in enumerate(layout):
            own, half = information(k, eta, extra)
            cap = jnp.minimum(half, 0.25) if unitless else half
            variance = jnp.where(old.variances[k] > 0, old.variances[k], 4 * cap)
            score = by_row.score(family, eta, rows, extra)
            slope = (
                grouping.total(score[:, None] * loading, term.levels) - old.effects[k] / variance
            )
            # Columns of one level may overlap, so each takes a share of its step.
            step = slope / (own + 1 / variance) / min(term.width, max(2, term.width / 2))
            step = jnp.clip(step, -1, 1) if unitless else step
            eta += jnp.sum(loading * grouping.spread(step), axis=1)
            effects, z = old.effects[k] + step, own / (own + 1 / variance)
            squares, spent = total(effects**2), total(z)
            if term.shared:
                squares, spent = squares.sum(), spent.sum()
            found.append((effects, jnp.fmax(squares / spent, 0.04 * cap), z))
        if has_lone_dispersion(model, problem.held):
            count = total(rows.weight != 0)
            left = jnp.maximum(count - sum(total(z).sum() for *_, z in found), count / 10)
            ratio = total(by_row.pearson_squares(family, eta, rows, extra)) / left
            name = family.dispersion or ""
            extra = extra | {name: extra[name] * jnp.clip(ratio, 1e-3, 10)}
        new = _Rough(
            [f[0] for f in found], [f[1] for f in found], [f[2] for f in found], extra, eta
        )
        valid = jnp.isfinite(total(by_row.varying(family, eta, rows, extra)))
        # A round that leaves the link's range keeps only its variances.
        kept = old._replace(variances=[v / 4 for v in new.variances])
        return jax.tree.map(lambda a, b: jnp.where(valid, a, b), new, kept)

    zeros = [jnp.zeros((term.levels, term.width), eta.dtype) for term in model.terms]
    first = _Rough(zeros, [z[0] for z in zeros], zeros, extra, eta)
    return jax.lax.fori_loop(0, _ROUNDS, advance, first)


def rough_curvature(model: Model, start: Start) -> Array:
    """For BFGS to start from: β's Schur complement, and the variances' expected information."""
    problem = jax.lax.stop_gradient(start.problem)
    family, rows = model.family, problem.rows
    at = unpack(model, start.params, problem)
    parts = []
    if not model.joint:
        weight, priors = h.weights_at(model, at, start.modes, problem, expected=True)
        priors = [jnp.maximum(p, 0.1) if p.shape[1] == 1 else p for p in priors]
        parts.append(h.curvature_from(problem, at.roots, jnp.abs(weight), priors, True).schur)
    for term, z in zip(model.terms, start.credibility, strict=True):
        row, column = term.entries
        each = (z.T @ z)[row, column] * np.where(row == column, 2, 1)
        parts.append(
            jnp.diag((each.sum(keepdims=True) if term.shared else each)[: term.free] + 0.1)
        )

    raw = pack_extra(family, at.extra, problem.held, start.params)
    if has_lone_dispersion(model, problem.held):
        count = jnp.sum(rows.weight != 0, dtype=raw.dtype)
        spent = sum((z * (2 - z)).sum() for z in start.credibility)
        parts.append(jnp.maximum(count - spent, count / 10)[None, None] / 2)
    elif raw.size:
        eta = h.predictor(model, at, start.modes, problem)

        def log_probs(raw: Array) -> Array:
            extra = unpack_extra(family, raw, problem.held)
            return by_row.varying(family, eta, rows, extra) + by_row.constant(family, rows, extra)

        scores = jax.jacfwd(log_probs)(raw)
        parts.append(scores.T @ scores + 1e-6 * jnp.eye(len(raw), dtype=raw.dtype))
    return across(block_diag(*parts), model.axis_name)
