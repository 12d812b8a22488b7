"""A plain description of a fitted regression: what results and inference functions work from."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcred.engine import (
    INFINITE,
    Cases,
    Design,
    Etas,
    Fitted,
    Fixed,
    Model,
    Modes,
    Objective,
    Parameters,
    Problem,
    Targets,
    choose_objective,
    flat_coefficients,
    holding,
    layout_of,
    linked_values,
    predictors,
    row_extra,
)
from jaxcred.fitted.complement import restored_complement
from jaxcred.fitted.estimates import Estimates
from jaxcred.fitted.selection import SelectedCoefficients, Selection
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra
from jaxcred.likelihoods.rows import Rows
from jaxcred.model_frame.arrays import Coefficients, sample_rows
from jaxcred.model_frame.model_data import ModelData, Sample
from jaxcred.model_frame.parts import family_columns
from jaxcred.results.own_parts import family_from_state, family_state
from jaxcred.runtime.precision import in_float64
from jaxcred.support.refusals import refusal
from jaxcred.tables.errors import choose
from jaxcred.terms.term import RandomTerm

_KNOWN = 1e8  # the information that stands for certainty, on the scale of a link


class Description:
    """The data, the estimates, and the arrays that follow from them.

    A GLM is a model without random terms. Call the methods in float64.
    """

    model: Model  # as it was fitted
    fitted: Fitted  # the engine's arguments at the estimates
    llf: float

    def __init__(
        self, data: ModelData, estimates: Estimates, factors: Sequence[RandomTerm] = ()
    ) -> None:
        self.data, self.estimates, self.factors = data, estimates, factors
        self.family, self.nobs = data.family, len(data.sample.frame)
        columns = data.fixed.names, data.sample.fixed, estimates.aliased
        self.selection = Selection(**estimates.selection) if estimates.selection else None
        self.coefficients = (
            SelectedCoefficients(*columns, self.selection)
            if self.selection
            else Coefficients(*columns)
        )
        self.linked = {  # the same for each parameter with a formula
            name: Coefficients(part.fixed.names, encoded, estimates.parts[name]["aliased"])
            for (name, part), encoded in zip(data.parts.items(), data.sample.parts, strict=True)
        }

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Of every factor, in any predictor."""
        return {}

    @property
    def law_extra(self) -> dict[str, float]:
        """The own parameters of the effects' law."""
        return {}

    def premiums(self, group: str | None) -> pd.DataFrame:
        raise NotImplementedError

    def true_means(self, targets: Targets, scale: Any, home: int = 0) -> Any:
        """The `Mixture` of each unit's true mean. A unit lies in one level of the factor `home`."""
        raise NotImplementedError

    def row_means(self, sample: Sample, scale: Any) -> Any:
        """The `Mixture` of each row's true mean, with one unit of exposure."""
        return self.true_means(self.targets(sample), scale)

    def details(self) -> dict[int, np.ndarray]:
        """For each reduced map, the variance between its centres in each predictable row."""
        return {}

    @property
    def objective(self) -> Objective:
        """What the estimates maximise, as a function of `solver_point`."""
        return choose_objective(self.fitted.model, self.fitted.problem)

    @property
    def estimated_model(self) -> Model:
        """The model to evaluate away from the estimates."""
        return self.model

    def covariance(self, kind: str) -> Any:
        """β's, in the solver's coordinates."""
        raise NotImplementedError

    def unit_means(self, sample: Sample, random: str) -> np.ndarray:
        """Each row's expected response for one unit of exposure."""
        raise NotImplementedError

    def part_values(self, sample: Sample, predictor: int, random: str) -> np.ndarray:
        """Each row's value of a parameter that has a formula."""
        name = self.model.linked[predictor - 1]
        return linked_values(self.family, [name], [self.cases(sample).etas[predictor]])[name]

    def fitted_etas(self) -> Etas:
        """Each predictor of the rows that count, at the modes."""
        return predictors(*self.fitted)

    def fitted_eta(self) -> Any:
        return self.fitted_etas()[0]

    def eta(self, sample: Sample) -> np.ndarray:
        """Each row's η with its offset, without its exposure, at the modes."""
        return self.fixed_eta(sample)

    def eta_variances(
        self, sample: Sample, kind: str = "prediction", multiple: float = 1.0
    ) -> np.ndarray:
        """Each row's Var(η̂ − η), or with `kind="sum"` the fixed and random parts' added.

        Each fitted row has `multiple` times its information, and the estimates stay as they are.
        """
        raise NotImplementedError

    def leverages(self) -> np.ndarray:
        raise NotImplementedError

    def solver_point(self) -> tuple[np.ndarray, Modes]:
        """The estimates as the solver's vector, and the modes that go with it."""
        raise NotImplementedError

    @cached_property
    @in_float64
    def limits(self) -> dict[str, int]:
        """The place in the solver's vector of each parameter that is held at a limit, by name."""
        model, errors, places = self.model, self.estimates.extra_bse, {}
        layout = layout_of(model, self.problem)
        for parameter, place in zip(model.free_own(), layout.raw, strict=True):
            if not (parameter.may_be_infinite and self.estimates.extra[parameter.name] > INFINITE):
                places[parameter.name] = place
        for factor, term, shape_places in zip(
            self.factors, model.terms, layout.shapes, strict=True
        ):
            names = (f"{factor.name}: {parameter.name}" for parameter in term.shape_parameters)
            places |= zip(names, shape_places, strict=True)
        places = {name: place for name, place in places.items() if np.isnan(errors.get(name, 0))}
        parts = zip(self.linked.items(), self.problem.linked, layout.linked, strict=True)
        for (name, part), (design, _), where in parts:
            cov = part.solved_covariance(self.estimates.parts[name]["cov"])
            flat = np.flatnonzero(flat_coefficients(design, cov))
            places |= {f"{name}: {part.names[part.order[j]]}": where[j] for j in flat}
        return places

    def held_objective(self) -> Objective:
        """The fit's criterion away from the estimates, with what is at a limit held there."""
        objective = choose_objective(self.estimated_model, self.fitted.problem)
        return holding(objective, self.limits.values())

    def information(self) -> np.ndarray:
        """The observed information of the solver's vector. What is at a limit counts as known."""
        curvature = self.held_objective().information(*self.solver_point()).curvature
        curvature, held = np.array((curvature + curvature.T) / 2), list(self.limits.values())
        curvature[held, held] = _KNOWN
        return curvature

    def maximum_llf(self) -> float:
        """The likelihood's maximum, whichever criterion gave the estimates."""
        raise NotImplementedError

    def converged_fit(self) -> Fitted:
        if not self.estimates.converged:
            raise refusal("estimates", "not_converged")
        return self.fitted

    def position(self, group: str | None) -> int:
        """A grouping factor's place in `factors`."""
        names = [factor.name for factor in self.factors]
        # The inner factor of (1 | a/b) answers to "a:b" and to "b".
        inner = [f for f in self.factors if group in f.columns[-1:]]
        if group not in names and len({f.columns for f in inner}) == 1:
            group = inner[0].name
        # A term of several parts also answers to their common name.
        whole = (f.name for f in self.factors if f.whole_name == group)
        group = group if group in names else next(whole, group)
        if group is not None:
            choose("grouping factor", group, names)
        return 0 if group is None else names.index(group)

    @property
    def parameter_count(self) -> int:
        variances = sum(term.free for term in self.model.terms)
        fixed = sum(each.width for each in (self.coefficients, *self.linked.values()))
        return fixed + len(self.model.free_own()) + variances

    @property
    def extra_names(self) -> list[str]:
        """The family's own parameters, other than its dispersion and those with a formula."""
        others = (self.family.dispersion, *self.linked)
        return [p.name for p in self.family.parameters if p.name not in others]

    @cached_property
    @in_float64
    def problem(self) -> Problem:
        """The rows that count, without any grouping."""
        sample, rows, coefficients = self.data.sample, sample_rows(self.data), self.coefficients
        problem = Problem(coefficients.design(sample.fixed), rows, linked=self._parts(sample))
        if not isinstance(coefficients, SelectedCoefficients):
            return problem
        rows = rows._replace(offset=rows.offset + coefficients.offset(sample.fixed))
        return problem._replace(rows=rows, prior=coefficients.prior(self.estimates.beta))

    def known_offset(self, sample: Sample) -> Any:
        """The part of η that is the complement's, or that constraints have fixed."""
        current = 0.0 if sample.complement is None else sample.complement
        return current + self.coefficients.offset(sample.fixed)

    def _offset(self, sample: Sample) -> np.ndarray:
        return np.ascontiguousarray(sample.measures.offset + self.known_offset(sample))

    def _parts(self, sample: Sample) -> tuple[Fixed, ...]:
        parts = zip(self.linked.values(), self.data.parts.values(), sample.parts, strict=True)
        return tuple(
            Fixed(coefficients.design(encoded), part.offset(sample.frame))
            for coefficients, part, encoded in parts
        )

    @property
    def parameters(self) -> Parameters:
        """The estimates in the solver's coordinates, without those of any random term."""
        linked = [
            coefficients.solved(self.estimates.parts[name]["beta"])
            for name, coefficients in self.linked.items()
        ]
        return Parameters(self.beta, (), self.extra, tuple(linked))

    @property
    def arrays(self) -> tuple[Design, Rows]:
        return self.problem.design, self.problem.rows

    @property
    def beta(self) -> np.ndarray:
        """The coefficients in the solver's coordinates."""
        return self.coefficients.solved(self.estimates.beta)

    @property
    def cov(self) -> np.ndarray:
        """The coefficients' reported covariance, in the solver's coordinates."""
        return self.coefficients.solved_covariance(self.estimates.cov)

    @property
    def extra(self) -> Extra:
        return {name: np.asarray(value, float) for name, value in self.estimates.extra.items()}

    def design(self, sample: Sample) -> Design:
        if sample is self.data.sample:
            return self.problem.design
        return self.coefficients.design(sample.fixed)

    def fixed_eta(self, sample: Sample) -> np.ndarray:
        """Xβ + offset, without the exposure."""
        return np.asarray(self.design(sample).dot(self.beta) + self._offset(sample))

    def targets(self, sample: Sample) -> Targets:
        """A sample's rows, without their levels."""
        linked = self.problem.linked if sample is self.data.sample else self._parts(sample)
        fixed = (Fixed(self.design(sample), self._offset(sample)), *linked)
        if self.family.expectation is None:
            return Targets(fixed)
        columns = family_columns(self.family, sample.frame, self.data.sample.frame)
        return Targets(fixed, np.ascontiguousarray(sample.measures.exposure, float), columns)

    def cases(self, sample: Sample) -> Cases:
        return self.targets(sample).cases(self.parameters)

    @in_float64
    def by_row(self, function: Callable) -> np.ndarray:
        """A function of `likelihoods.rows` on the rows that count, at a `scale` of 1."""
        etas, extra = self.fitted_etas(), self.extra
        extra = (
            by_row.unit_dispersion(self.family, extra) if self.family.dispersion in extra else extra
        )
        return function(self.family, etas[0], self.problem.rows, row_extra(self.model, extra, etas))

    def state(self) -> dict[str, Any]:
        return {
            "family": family_state(self.family),
            "data": self.data.state(),
            **self.estimates.state(),
            "complement": self.data.complement and self.data.complement.state(),
        }


def restore(state: dict[str, Any], user_code: dict[str, Any]) -> tuple[ModelData, Estimates]:
    family = family_from_state(state["family"], user_code.get("family"))
    complement = restored_complement(state.get("complement"), user_code)
    data = ModelData.from_state(state["data"], family, user_code.get("correlations"), complement)
    return data, Estimates.from_state(state)
