"""The result of `jaxcred.glmm` and `jaxcred.hglm`."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcred.likelihoods import laws
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.families import BINOMIAL, POISSON, QUASI_BINOMIAL, QUASI_POISSON, is_kind
from jaxcred.likelihoods.links import LOG, LOGIT
from jaxcred.models.likelihood import fisher_weight
from jaxcred.models.mixed import hierarchical as h
from jaxcred.models.mixed import uncertainty
from jaxcred.models.mixed.model import Anchor, Model, Modes, Parameters
from jaxcred.tables.compiled import compiled
from jaxcred.tables.errors import choose, warn
from jaxcred.tables.model_data import ModelData, Sample
from jaxcred.tables.own_parts import law_from_state, law_state
from jaxcred.tables.padding import pad
from jaxcred.tables.precision import in_float64
from jaxcred.tables.regression import mixed_checks
from jaxcred.tables.regression.arrays import to_device
from jaxcred.tables.regression.density import each_row
from jaxcred.tables.regression.mixed_prediction import Predictor
from jaxcred.tables.regression.mixed_problem import Fitted, make_problem, make_terms
from jaxcred.tables.regression.premiums import premium_table
from jaxcred.tables.regression.result import Estimates, RegressionResult, restore
from jaxcred.tables.regression.structure import Factor, find_factors

_IMBALANCE = 0.05

_predictor = compiled(h.predictor, static_argnums=0)
_henderson = compiled(uncertainty.henderson_covariance, static_argnums=(0, 1))


class Effects(NamedTuple):
    """These names are part of the saved format. Lists run from most levels to fewest."""

    method: str
    restricted: bool
    nodes: int
    held: list[bool]
    bases: list[np.ndarray]  # a factor's effects are v = basis · triangle · standard
    triangles: list[np.ndarray]
    standard: list[np.ndarray]
    anchor: list[np.ndarray] | None
    llf: float


class MixedResult(RegressionResult):
    """A fitted GLMM or HGLM."""

    kind = "mixed"

    def __init__(
        self,
        data: ModelData,
        estimates: Estimates,
        law: laws.Law,
        effects: Effects,
        factors: list[Factor],
    ) -> None:
        super().__init__(data, estimates)
        self.law, self._effects, self._factors = law, effects, factors
        self._roots = [b @ t for b, t in zip(effects.bases, effects.triangles, strict=True)]
        normal = law == laws.NORMAL
        self._title = "Generalised linear mixed model" if normal else "Hierarchical GLM"

    @property
    def llf(self) -> float:
        """The marginal log-likelihood, or the restricted one under REML and "h"."""
        return self._effects.llf

    @property
    @in_float64
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Each factor's covariance of effects. For a conjugate law it is 1 / a₂."""
        normal = self.law == laws.NORMAL
        values = [r @ r.T if normal else self.law.variance_at(jnp.asarray(r)) for r in self._roots]
        return {
            factor.name: pd.DataFrame(np.array(value), factor.effects, factor.effects)
            for factor, value in zip(self._factors, values, strict=True)
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The effects' modes, on the scale of the linear predictor."""
        parts = zip(self._effects.standard, self._roots, strict=True)
        return self._by_factor([standard @ root.T for standard, root in parts])

    @property
    def random_effects_bse(self) -> dict[str, pd.DataFrame]:
        """The effects' posterior standard deviations given the coefficients, as in lme4."""
        return self.effect_errors("conditional")

    @in_float64
    def effect_errors(self, kind: str = "prediction") -> dict[str, pd.DataFrame]:
        """The sd of v̂ − v. "prediction" allows for the coefficients' error, "conditional" not."""
        choose("kind of error", kind, ("prediction", "conditional"))
        return self._by_factor(mixed_checks.effect_errors(self._fitted, kind == "prediction"))

    @in_float64
    def effect_residuals(self, group: str | None = None) -> pd.DataFrame:
        """The second level's checks: `deviance` and `pearson` residuals, and `leverage`.

        Residuals are in units of the law's spread. With slopes, each effect has its own columns.
        """
        k = self._position(group)
        return mixed_checks.effect_residuals(self._fitted, k, self._factors[k])

    @in_float64
    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the variances, correlations and the family's own parameters."""
        fitted = self._fitted._replace(model=self._model)
        return mixed_checks.variance_intervals(
            fitted, self._effects.triangles, self._factors, alpha
        )

    @in_float64
    def premiums(self, group: str | None = None) -> pd.DataFrame:
        """One row for each level of a grouping factor: by default, the one with most levels.

        `observed`, `prior` and `premium` are for each unit of `weight`. `prior` is the premium
        without the level's own effect, with the other factors' effects kept.
        """
        k = self._position(group)
        sample, known = self._data.own_sample()
        codes = [factor.levels.codes[known] for factor in self._factors]
        eta = self._fixed_eta(sample)
        prior = self._predictor.means(eta, sample, codes, without=k)
        premium = self._predictor.means(eta, sample, codes)

        live = self._data.live[known]
        weight = self._information_at(prior[live])
        z = self._predictor.credibility(k, self._data.sample, codes[k][live], weight)
        groups = self._factors[k].levels._replace(codes=codes[k])
        table = premium_table(groups, sample.measures, prior, premium, z)
        self._check_balance(table)
        return table

    def _check_balance(self, table: pd.DataFrame) -> None:
        """Under a canonical link, exact posterior means add up to the claims."""
        counts = is_kind(self.family, POISSON, QUASI_POISSON) and self.family.link == LOG
        shares = is_kind(self.family, BINOMIAL, QUASI_BINOMIAL) and self.family.link == LOGIT
        if not (counts or shares) or "Intercept" not in self.params:
            return
        ratio = (table.weight * table.premium).sum() / (table.weight * table.observed).sum()
        if abs(ratio - 1) > _IMBALANCE:
            warn(
                f"These premiums add up to {ratio:.0%} of the claims, because the fitting method "
                "is biased on such thin data: use gamma effects for counts, or maximum "
                'likelihood, with method="quadrature" in glmm or "marginal" in hglm.'
            )

    def risks(self, group: str | None = None) -> Any:
        """The levels of a factor as `bayes` risks, ready for pricing."""
        from jaxcred.tables.risks import group_risks

        return group_risks(self, group)

    def _position(self, group: str | None) -> int:
        names = [factor.name for factor in self._factors]
        # The inner factor of (1 | a/b) answers to "a:b" and to "b".
        inner = [f.name for f in self._factors if f.columns[-1] == group]
        group = inner[0] if group not in names and len(inner) == 1 else group
        if group is not None:
            choose("grouping factor", group, names)
        return 0 if group is None else names.index(group)

    def _by_factor(self, values: list[np.ndarray]) -> dict[str, pd.DataFrame]:
        return {
            factor.name: pd.DataFrame(value[: factor.size], factor.levels.labels, factor.effects)
            for factor, value in zip(self._factors, values, strict=True)
        }

    @cached_property
    def _model(self) -> Model:
        """The model as it was fitted."""
        effects = self._effects
        terms = make_terms(self._factors, self.law, effects.held)
        return Model(self.family, terms, effects.method, effects.restricted, effects.nodes)

    @cached_property
    @in_float64
    def _fitted(self) -> Fitted:
        """An effect of variance zero is 0 under any law, so there the normal law stands in."""
        effects, pairs = self._effects, zip(self._model.terms, self._roots, strict=True)
        terms = tuple(
            term if root.any() else term._replace(law=laws.NORMAL) for term, root in pairs
        )
        problem = make_problem(self._data, self._factors, terms, *self._arrays, effects.bases)
        if effects.anchor is not None:
            order = self._coefficients.order
            problem = problem._replace(
                anchor=Anchor(*to_device([a[order] for a in effects.anchor]))
            )
        standard = tuple(
            pad(u, term.levels) for u, term in zip(effects.standard, terms, strict=True)
        )
        beta, roots, standard = to_device((self._beta, tuple(self._roots), standard))
        at = Parameters(beta, roots, self._extra)
        return Fitted(self._model._replace(terms=terms), at, Modes(beta, standard), problem)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._fitted, self._factors)

    def _codes(self, sample: Sample) -> list[np.ndarray]:
        if sample is self._data.sample:
            return [factor.levels.codes[self._data.live] for factor in self._factors]
        return [factor.locate(sample.frame)[0] for factor in self._factors]

    def _information_at(self, unit_means: np.ndarray) -> np.ndarray:
        """Each fitted row's Fisher information about η, if it had this mean."""
        rows, measures = self._arrays[1], self._data.sample.measures
        eta = pad(unit_means * (measures.exposure if rows.exposure is None else 1), len(rows.y))
        eta[self.nobs :] = eta[0]
        found = each_row(_information_at_mean, self.family, eta, rows, self._extra)
        return np.abs(np.asarray(found)[: self.nobs])

    def _unit_means(self, sample: Sample, random: str) -> np.ndarray:
        if random == "mode":
            return np.asarray(self.family.link.inverse(jnp.asarray(self._eta(sample))))
        codes = None if random == "none" else self._codes(sample)
        return self._predictor.means(self._fixed_eta(sample), sample, codes)

    def _eta(self, sample: Sample) -> np.ndarray:
        return self._fixed_eta(sample) + self._predictor.at_modes(sample, self._codes(sample))

    @cached_property
    def _adjustment(self) -> np.ndarray:
        """The matrix that carries Henderson's covariance of β to the reported one."""
        reported = self._coefficients.solved_covariance(self._estimates.cov)
        if self._effects.anchor is not None or not np.isfinite(reported).all():
            return np.eye(len(reported))
        ours, theirs = (np.linalg.cholesky(c) for c in (reported, self._covariance("fisher")))
        return np.linalg.solve(theirs.T, ours.T).T

    def _eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        """With `multiple` times each fitted row's information, and the estimates as they are."""
        given = (sample, self._codes(sample), self._design(sample))
        return self._predictor.variances(*given, self._adjustment, kind == "sum", multiple)

    def _fitted_eta(self) -> Any:
        return _predictor(*self._fitted)

    @in_float64
    def _leverages(self) -> np.ndarray:
        sample = self._data.sample
        given = (sample, self._codes(sample), self._design(sample))
        variances = self._predictor.variances(*given, np.eye(len(self.params)), False, 1.0)
        return self._by_row(fisher_weight) * variances / self.scale

    def _covariance(self, kind: str) -> Any:
        model, *rest = self._fitted
        if kind == "robust":
            return mixed_checks.cluster_covariance(self._fitted, self._factors)
        if kind == "observed" and not self._model.joint:
            return self._coefficients.solved_covariance(self._estimates.cov)
        return np.asarray(_henderson(model, kind == "fisher", *rest))

    def _count_parameters(self) -> int:
        return super()._count_parameters() + sum(term.free for term in self._model.terms)

    def _more_facts(self) -> dict[str, object]:
        model = self._model
        restricted = "REML" if self.law == laws.NORMAL else "adjusted profile h-likelihood"
        objective = restricted if model.restricted else "maximum likelihood"
        method = {
            "laplace": objective if model.is_linear else f"{objective}, Laplace",
            "quadrature": f"maximum likelihood, quadrature with {model.nodes} nodes",
            "exact": "maximum likelihood, exact",
            "pseudo": f"{'restricted ' * model.restricted}pseudo-likelihood",
            "eql": "extended quasi-h-likelihood",
        }[model.method]
        groups = ", ".join(f"{factor.name} ({factor.size:,})" for factor in self._factors)
        return {"Random law": self.law.name, "Method": method, "Groups": groups}

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        rows: dict[str, dict[str, float | str]] = {}
        for name, cov in self.cov_re.items():
            sds = np.sqrt(np.diag(cov))
            for i, effect in enumerate(cov.index):
                rows[f"{name}: {effect}"] = {"variance": float(sds[i] ** 2), "sd": float(sds[i])}
                pairs = [cov.iat[i, j] / (sds[i] * sds[j] or np.inf) for j in range(i)]
                if any(pairs):
                    rows[f"{name}: {effect}"]["correlations"] = " ".join(f"{c:.3f}" for c in pairs)
        return {"Random effects": pd.DataFrame.from_dict(rows, orient="index").fillna("")}

    def _state(self) -> dict[str, Any]:
        return super()._state() | {
            "law": law_state(self.law, self.family),
            "effects": self._effects._asdict(),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], **own: Any) -> Self:
        data, estimates = restore(state, own.get("family"))
        law = law_from_state(state["law"], own.get("random"), data.family)
        return cls(data, estimates, law, Effects(**state["effects"]), find_factors(data))


def _information_at_mean(family: Any, mean: Any, rows: Any, extra: Any) -> Any:
    return by_row.working_weight(family, family.link.forward(mean), rows, extra)
