"""The result of `hglm(method="moments")`."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxcred.fitted.features import require
from jaxcred.likelihoods import families
from jaxcred.regression.mixed import diagnostics
from jaxcred.regression.mixed.mixed_result import MixedResult
from jaxcred.regression.mixed.moment_description import MomentDescription
from jaxcred.runtime.precision import in_float64
from jaxcred.tables.errors import choose

if TYPE_CHECKING:
    from jaxcred.results.risks import GroupRisks


class MomentResult(MixedResult):
    """`cov_re` and `scale` are the standardised data's variances between and within groups."""

    kind = "moments"

    description: MomentDescription

    def __init__(self, description: MomentDescription) -> None:
        super().__init__(description)
        self._title = "GLM with credibility"

    @in_float64
    def effect_errors(self, kind: str = "prediction") -> dict[str, pd.DataFrame]:
        """The multipliers' root mean squared errors. "conditional" takes the GLM as known."""
        choose("kind of error", kind, ("prediction", "conditional"))
        linear = self.description.linear
        return self._by_factor(diagnostics.effect_errors(linear, kind == "prediction"))

    @in_float64
    def effect_residuals(self, group: str | None = None) -> pd.DataFrame:
        """Each multiplier's distance from its parent's, in standard deviations, and `leverage`."""
        fit, k = self.description, self.description.position(group)
        return diagnostics.effect_residuals(fit.linear, k, fit.factors[k], None)

    @in_float64
    def risks(self, group: str | None = None) -> "GroupRisks":
        """The levels as conjugate `bayes` risks, with the fit's two moments and its premiums."""
        from jaxcred import bayes  # slow to import
        from jaxcred.results.risks import GroupRisks

        require(self.description, "price")
        fit, table = self.description, self.premiums(group)
        columns = table[["weight", "observed", "prior", "premium", "z"]]
        weight, observed, prior, premium, z = columns.to_numpy().T
        between, within = fit.roots[fit.position(group)].item() ** 2, self.scale
        noise = np.asarray(self.family.variance(prior, np.ones(len(prior)), fit.extra))
        noise = noise if self.family.dispersion else within * noise
        risk: bayes.Risk = bayes.NormalNormal(prior, between * prior**2, noise)
        if between == 0:
            return GroupRisks(risk, observed, weight, table.index)
        if families.is_kind(self.family, families.POISSON, families.QUASI_POISSON):
            risk, noise = bayes.PoissonGamma(1 / between, 1 / (between * prior)), prior
        elif families.is_kind(self.family, families.GAMMA):
            shape = 2 + 1 / between
            risk = bayes.GammaInverseGamma(shape, prior * (shape - 1), within / (1 + between))
        # One observation stands for a level's rows: the one that gives its z and its premium.
        seen = np.maximum(prior + (premium - prior) / z, self.family.support.low)
        evidence = z / (1 - z) * noise / (between * prior**2)
        return GroupRisks(risk, np.where(z > 0, seen, observed), evidence, table.index)

    def _more_facts(self) -> dict[str, object]:
        factors = self.description.factors
        credibility = "Bühlmann-Straub" if len(factors) == 1 else "Jewell's credibility"
        return {
            "Method": f"moments: a GLM and {credibility} in turns",
            "Groups": ", ".join(f"{factor.name} ({factor.size:,})" for factor in factors),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **user_code: Any) -> Self:
        fit = MixedResult.from_state(state, **user_code).description
        parts = fit.data, fit.law, fit.estimates, list(fit.factors)
        return cls(MomentDescription(*parts, state["z"], state.get("balance")))
