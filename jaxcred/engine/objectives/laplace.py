"""Laplace's approximation of the marginal likelihood, and REML.

Model: rows that are independent given the effects v = Λu, with η = Xβ + Zv + offset.

    L(θ) = h(û, θ) − ½ log det H(û, θ),    where û maximises h and H = −∂²h/∂u²
    dL/dθ = ∂h/∂θ − ½ tr(H⁻¹ ∂H/∂θ) + a′ ∂²h/∂u∂θ,    a = H⁻¹ ∂(−½ log det H)/∂u

The adjoint a carries the modes' own movement, so one solve serves every parameter. REML counts β
among the effects. `docs/engine.md` derives each term.

Cost: a few passes over the rows, and one factorisation of H with its selected inverse, whatever the
number of parameters.
Reference: Nelder and Verrall (1997), section 3.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

from jaxcred.engine.cholesky.blocks import Blocks
from jaxcred.engine.cholesky.factor import Cholesky
from jaxcred.engine.conditional_modes import ROUGH, decrement, find_modes, follow_modes, is_joined
from jaxcred.engine.design import sums
from jaxcred.engine.group_sums import across
from jaxcred.engine.h_likelihood import Expansion, HLikelihood, as_modes, unknowns
from jaxcred.engine.information import information_by_differences
from jaxcred.engine.model import Modes, WarmStart
from jaxcred.engine.objectives.adjoint import Integral, parameter_gradient, through_rows
from jaxcred.engine.objectives.objective import Objective, moving_constants
from jaxcred.engine.objectives.steering import sd_curvature
from jaxcred.engine.priors import SECOND_ORDER, LawPrior, Prior
from jaxcred.engine.row_derivatives import orders
from jaxcred.likelihoods.special import LOG_2PI
from jaxcred.solvers import linalg
from jaxcred.solvers.drivers import Array, namespace, on_host, report
from jaxcred.solvers.newton import Evaluation


class MarginalLikelihood(Objective):
    """Laplace's value, with derivatives by autodiff. A variant that changes `value` starts here."""

    def value(self, params: Array, modes: Modes) -> Array:
        h, point = self.h(params), unknowns(self.model, modes)
        priors = h.priors(point, SECOND_ORDER, self.priors(h))
        expansion = h.expand(point, orders(self.model.random, 2), priors, hessians=self._hessians)
        value = self.log_integral(h, expansion, h.factor(expansion.hessian_blocks, priors))
        constants = moving_constants(h, 0)
        return value + constants.value if constants else value

    def priors(self, h: HLikelihood) -> list[Prior]:
        """The prior of each term's effects."""
        return h.term_priors()

    def log_integral(self, h: HLikelihood, expansion: Expansion, factor: Cholesky) -> Array:
        """log ∫exp(h), from h's expansion at the modes and the factor of H."""
        return expansion.value - factor.logdet / 2

    @property
    def _hessians(self) -> int:
        """How many terms H has, where β may be one."""
        return len(self.model.terms) + (self.model.joint or self.model.restricted)


class Laplace(MarginalLikelihood):
    """Laplace's value, with its gradient by the adjoint, which compiles only functions of a row."""

    # Whether modes that are slightly off will do, since what their next step would change is added.
    corrects_modes: ClassVar[bool] = True

    def evaluate_on_device(self, params: Array, warm: WarmStart | None, solved: bool) -> Evaluation:
        assert warm is not None
        return self._evaluate(params, warm, solved)[0]

    def offset_slopes(
        self, params: Array, modes: Modes, solved: bool = True
    ) -> tuple[Evaluation, Array]:
        evaluation, rows = self._evaluate(params, WarmStart(modes), solved)
        return evaluation, namespace(*rows).concatenate(rows)

    def information(self, params: Array, modes: Modes) -> Evaluation:
        if not on_host(params, self.problem.rows.y):
            return super().information(params, modes)
        report("finding the standard errors")
        return information_by_differences(self.evaluate, self.model, params, modes, self.problem)

    def expand(self, h: HLikelihood, point: Sequence[Array], hessians: int) -> Expansion:
        """h to the third order."""
        return h.third_order(point, hessians, self.priors(h))

    def moves_with_modes(self, h: HLikelihood) -> bool:
        """Whether H does, so that the gradient needs the adjoint."""
        return not h.is_quadratic

    def integrated_beta(self, cov: Array | None) -> Array | None:
        """β's covariance as the determinant sees it: None where β is not integrated out."""
        return None

    def integrate(
        self, h: HLikelihood, expansion: Expansion, factor: Cholesky, cov: Any
    ) -> Integral:
        """`log_integral` with its partial derivatives. `cov` is from `integrated_beta`."""
        count, inverse = len(h.model.terms), factor.selected_inverse(cov)
        blocks: Blocks = {k: b for k, b in inverse.items() if cov is not None or k[1] < count}
        pairs = zip(expansion.scores, expansion.point[:count], strict=False)
        value, roots = self.log_integral(h, expansion, factor), [score.T @ u for score, u in pairs]
        return Integral(value, blocks, expansion.rows, expansion.priors[:count], roots, [])

    def finished(self, h: HLikelihood, value: Array, gradient: Array) -> tuple[Array, Array]:
        """With the terms that are free of the mean."""
        if not (rest := moving_constants(h, 1)):
            return value, gradient
        xp, others = namespace(gradient), gradient[: -len(rest.gradient)]
        return value + rest.value, gradient + xp.concatenate([xp.zeros_like(others), rest.gradient])

    def _at_modes(
        self, h: HLikelihood, modes: Modes, solved: bool, rough: bool, near: Cholesky | None
    ) -> tuple[Expansion, Cholesky]:
        model = self.model
        if h.is_quadratic:  # H is free of the modes, so one factorisation serves for all
            first = h.second_order(unknowns(model, modes), hessians=self._hessians)
            factor = h.factor(first.hessian_blocks, first.priors)
            point = [x + d for x, d in zip(first.point, factor.solve(first.gradient), strict=True)]
            return self.expand(h, point, 0)._replace(hessian_blocks=first.hessian_blocks), factor
        found = modes if solved else find_modes(h, modes, rough, near)
        point = unknowns(model, follow_modes(model, h.at, found, self.problem))
        expansion = self.expand(h, point, self._hessians)
        return expansion, h.factor(expansion.hessian_blocks, expansion.priors)

    def _earlier_factor(self, h: HLikelihood, params: Array, warm: WarmStart) -> Cholesky | None:
        """H's factor from a point close by, which speeds up the search for the modes."""
        if warm.factored and (warm.factored[0] == params[self.width :]).all():  # only β has moved
            h.fields = warm.factored[1]
            return warm.factored[2]
        if warm.factored and self.problem.plan.is_costly:
            return warm.factored[2]
        if warm.curvature:
            return h.factor(warm.curvature, h.priors(unknowns(self.model, warm.modes)))
        return None

    def _evaluate(
        self, params: Array, warm: WarmStart, solved: bool
    ) -> tuple[Evaluation, list[Array]]:
        model, h, host = self.model, self.h(params), on_host(params)
        rough = self.corrects_modes and (host or self.rough) and not (solved or h.is_quadratic)
        near = self._earlier_factor(h, params, warm) if rough else None
        expansion, factor = self._at_modes(h, warm.modes, solved, rough, near)
        steps = [0 * slope for slope in expansion.gradient] if warm.only_beta else []
        steps = steps or (factor.solve(expansion.gradient) if rough else [])
        if near and not decrement(expansion.gradient, steps) < ROUGH**2 * 10:  # `near` misled
            return self._evaluate(params, WarmStart(warm.modes), solved)

        cov = None if factor.schur is None else linalg.inverse(factor.schur)
        beta_cov, point = self.integrated_beta(cov), expansion.point
        integral = self.integrate(h, expansion, factor, beta_cov)
        integral = integral._replace(modes=expansion.gradient) if rough else integral
        solve = factor.solve if self.moves_with_modes(h) else None
        slopes = through_rows(h, expansion, integral, solve)
        links = None if warm.only_beta else (factor, beta_cov)
        gradient = parameter_gradient(h, params, expansion, integral, slopes, links)
        value, gradient = self.finished(h, integral.value, gradient)
        if rough:
            parts = zip(expansion.gradient, slopes.adjoint, steps, strict=True)
            value += sum((g * (a - d / 2)).sum() for g, a, d in parts)
            point = [x + d for x, d in zip(point, steps, strict=True)]

        reached = WarmStart(as_modes(model, point, warm.modes), cov if model.joint else None)
        guide = None
        if rough and host:
            guide = sd_curvature(model, params, point, factor, integral.inverse)
            if is_joined(model):
                factored = params[self.width :].copy(), h.fields, factor
                reached = reached._replace(curvature=expansion.hessian_blocks, factored=factored)
        return Evaluation(value, gradient, None, reached, guide), slopes.offsets


class Restricted(Laplace):
    """REML, or the adjusted profile h-likelihood: β is integrated out along with the effects."""

    def log_integral(self, h: HLikelihood, expansion: Expansion, factor: Cholesky) -> Array:
        of_beta = (len(factor.schur) * LOG_2PI - linalg.logdet(factor.schur)) / 2
        # The devices' objectives are added up, so each takes an equal share.
        return super().log_integral(h, expansion, factor) + of_beta / across(1, h.model.axis_name)

    def integrated_beta(self, cov: Array | None) -> Array | None:
        return cov


class PoissonGamma(Laplace):
    """The exact negative binomial likelihood, which is Laplace's with Stirling's error put back."""

    def priors(self, h: HLikelihood) -> list[Prior]:
        (prior,), rows, (grouping,) = h.term_priors(), h.problem.rows, h.problem.groupings
        if not isinstance(prior, LawPrior):  # at a variance of zero the normal law stands in
            return [prior]
        claims = sums(None, rows.weight * rows.y, grouping.group, h.model.terms[0].levels)[:, 0]
        # The exact law adds nothing for an empty level either, and has its weights' true slopes.
        present = prior.present | (not on_host(claims))
        return [replace(prior, claims=claims, present=present)]
