"""The one engine behind every GLM and mixed model. `docs/engine.md` derives what it computes.

This module is its front door: other packages import the engine's names from here alone.
"""

from jaxcred.engine.boundaries import (
    INFINITE,
    UNKNOWN,
    Limit,
    flat_coefficients,
    layout_of,
    least_correlation,
    solve_within_limits,
)
from jaxcred.engine.cholesky.blocks import (
    Blocks,
    Stack,
    inverse_root,
    invert,
    only,
    product,
    sandwich,
    spread,
    times,
)
from jaxcred.engine.cholesky.elimination import Elimination, TooDense, analyse, distinct_edges
from jaxcred.engine.cholesky.factor import Cholesky
from jaxcred.engine.cholesky.multifrontal import Multifrontal
from jaxcred.engine.cholesky.plan import (
    Plan,
    RowPairs,
    TooCrossed,
    for_tracing,
    make_plan,
    sparse_plan,
)
from jaxcred.engine.cholesky.sparse import field_factor
from jaxcred.engine.cholesky.sum_variances import block_sparse
from jaxcred.engine.densities import (
    MASS_TOLERANCE,
    OUTCOMES,
    Masses,
    Outcomes,
    draw_effects,
    draw_responses,
    integration_rule,
    response_masses,
)
from jaxcred.engine.design import Coded, Design, Indicator, cross_sums, forms, sums, whiten
from jaxcred.engine.fields import Field, FieldPrior, Graph, conditionals
from jaxcred.engine.fit import solve_lone, solve_mixed
from jaxcred.engine.fixed_part import with_distinct_rows
from jaxcred.engine.glm_fit import solve_glm
from jaxcred.engine.glm_start import start_beta, start_extra
from jaxcred.engine.group_sums import CHUNK, across, fold_rows, sum_by, take
from jaxcred.engine.h_likelihood import (
    Expansion,
    HLikelihood,
    Side,
    coefficients,
    predictors,
    row_covariances,
    scaled,
    shifted,
    sides,
    transformed,
)
from jaxcred.engine.information import least_curvature, with_floor
from jaxcred.engine.methods import choose_model, has_exact_marginal
from jaxcred.engine.model import (
    Fitted,
    Fixed,
    GivenStart,
    Grouping,
    Layout,
    Model,
    Modes,
    Parameters,
    Problem,
    Solution,
    Term,
    WarmStart,
    covariance,
    extra_errors,
    free_parameters,
    glm_vector,
    has_lone_dispersion,
    pack_extra,
    raw_own,
    split,
    term_root,
    triangle,
    unpack,
    unpack_extra,
)
from jaxcred.engine.objectives import poisson_totals
from jaxcred.engine.objectives.choice import choose_objective, general_objective
from jaxcred.engine.objectives.glm import glm_covariance, log_likelihood_at, pearson_scale
from jaxcred.engine.objectives.held import held_curvature, holding
from jaxcred.engine.objectives.objective import Objective
from jaxcred.engine.penalised.active_set import find_active_set
from jaxcred.engine.penalised.fit import solve_penalised
from jaxcred.engine.penalised.penalty import PenalisedTerm, Penalty
from jaxcred.engine.penalised.refit import PenalisedFit
from jaxcred.engine.posterior import averages, uncertainty
from jaxcred.engine.posterior.averages import Cases, normal_average, normal_mean, unit_means
from jaxcred.engine.posterior.posterior import Posterior, mean_less_mode
from jaxcred.engine.posterior.rerating import Targets, drawn_rates, expected_rates, with_levels_seen
from jaxcred.engine.posterior.uncertainty import NewRows, effect_covariances, henderson_covariance
from jaxcred.engine.priors import LawPrior, Quadratic, Ridge
from jaxcred.engine.row_derivatives import Etas, linked_values, orders, row_extra, row_partials
from jaxcred.engine.start_values import held_root, with_presence
from jaxcred.engine.traced_fit import (
    Maximum,
    TracedFit,
    simulate,
    simulate_given,
    simulate_predictors,
)

__all__ = [
    "CHUNK",
    "INFINITE",
    "MASS_TOLERANCE",
    "OUTCOMES",
    "UNKNOWN",
    "Blocks",
    "Cases",
    "Cholesky",
    "Coded",
    "Design",
    "Elimination",
    "Etas",
    "Expansion",
    "Field",
    "FieldPrior",
    "Fitted",
    "Fixed",
    "GivenStart",
    "Graph",
    "Grouping",
    "HLikelihood",
    "Indicator",
    "LawPrior",
    "Layout",
    "Limit",
    "Masses",
    "Maximum",
    "Model",
    "Modes",
    "Multifrontal",
    "NewRows",
    "Objective",
    "Outcomes",
    "Parameters",
    "PenalisedFit",
    "PenalisedTerm",
    "Penalty",
    "Plan",
    "Posterior",
    "Problem",
    "Quadratic",
    "Ridge",
    "RowPairs",
    "Side",
    "Solution",
    "Stack",
    "Targets",
    "Term",
    "TooCrossed",
    "TooDense",
    "TracedFit",
    "WarmStart",
    "across",
    "analyse",
    "averages",
    "block_sparse",
    "choose_model",
    "choose_objective",
    "coefficients",
    "conditionals",
    "covariance",
    "cross_sums",
    "distinct_edges",
    "draw_effects",
    "draw_responses",
    "drawn_rates",
    "effect_covariances",
    "expected_rates",
    "extra_errors",
    "field_factor",
    "find_active_set",
    "flat_coefficients",
    "fold_rows",
    "for_tracing",
    "forms",
    "free_parameters",
    "general_objective",
    "glm_covariance",
    "glm_vector",
    "has_exact_marginal",
    "has_lone_dispersion",
    "held_curvature",
    "held_root",
    "henderson_covariance",
    "holding",
    "integration_rule",
    "inverse_root",
    "invert",
    "layout_of",
    "least_correlation",
    "least_curvature",
    "linked_values",
    "log_likelihood_at",
    "make_plan",
    "mean_less_mode",
    "normal_average",
    "normal_mean",
    "only",
    "orders",
    "pack_extra",
    "pearson_scale",
    "poisson_totals",
    "predictors",
    "product",
    "raw_own",
    "response_masses",
    "row_covariances",
    "row_extra",
    "row_partials",
    "sandwich",
    "scaled",
    "shifted",
    "sides",
    "simulate",
    "simulate_given",
    "simulate_predictors",
    "solve_glm",
    "solve_lone",
    "solve_mixed",
    "solve_penalised",
    "solve_within_limits",
    "sparse_plan",
    "split",
    "spread",
    "start_beta",
    "start_extra",
    "sum_by",
    "sums",
    "take",
    "term_root",
    "times",
    "transformed",
    "triangle",
    "uncertainty",
    "unit_means",
    "unpack",
    "unpack_extra",
    "whiten",
    "with_distinct_rows",
    "with_floor",
    "with_levels_seen",
    "with_presence",
]
