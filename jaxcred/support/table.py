"""The table of which fit supports what. What it does not refuse is meant to work.

A *use* is something that a user asks for, and a *feature* is something that a model has. Each
feature lists the uses that it rules out, with the message "cause: remedy." Where several features
rule out a use, the first one speaks. `fitted.features` finds a regression's features, and
`python docs/support_page.py` writes this table as a page of the manual.
"""

from typing import NamedTuple


class Feature(NamedTuple):
    label: str  # in the manual
    refuses: dict[str, str]  # by use, or by several with spaces between


USES = {
    "glm": "`glm`",
    "mixed": "`glmm` and `hglm`",
    "moments": '`hglm(method="moments")`',
    "devices": "A fit across devices",
    "device": "`device=`",
    "solver": "`solver=`",
    "start": "`start=`",
    "cglm": "`cglm`",
    "hachemeister": "`hachemeister`",
    "graduate": "`graduate`",
    "complement": "`complement=`",
    "constraints": "`constraints=`",
    "predict": "`predict(data)`",
    "predict_fitted": "`predict()`",
    "premiums": "`premiums()`",
    "intervals": "`premiums(alpha=)` and `get_prediction`",
    "variance_intervals": "`variance_intervals`",
    "profile": 'Intervals by `method="profile"`',
    "satterthwaite": 'Intervals and tests by `method="satterthwaite"`',
    "fisher_covariance": '`cov_params("fisher")`',
    "observed_covariance": '`cov_params("observed")`',
    "robust_covariance": '`cov_params("robust")`',
    "likelihood_ratio": "`compare_lr_test`",
    "term_tests": "`wald_test_terms`",
    "null_deviance": "`null_deviance`",
    "as_jax": "`as_jax`",
    "delta_method": "`delta_method`",
    "influence": "`influence`",
    "simulate": "`simulate`",
    "bootstrap": "`bootstrap`",
    "full_credibility": "`full_credibility`",
    "tariff": "`tariff`",
    "price": "`price` and `risks`",
    "update": "`update`",
    "explain": "`explain`",
    "bonus_malus": "`bonus_malus`",
    "interactions": "`interactions`",
    "validate": "`validate`",
    "cross_validate": "`cross_validate`",
    "estimates": "Anything else that examines the likelihood at the estimates",
}

# Each kind of result, by its name in a saved file: what makes it, and which of these uses it has.
RESULT_USES = ["predict", "predict_fitted", "premiums", "intervals"]
RESULT_USES += ["tariff", "price", "validate", "cross_validate"]
RESULT_USES += ["update", "explain", "bonus_malus"]
_PREDICTED = {"predict", "predict_fitted"}
_RATED = {*_PREDICTED, "premiums", "intervals", "validate", "cross_validate"}
_RENEWED = {"update", "explain", "bonus_malus", "price"}
RESULTS: dict[str, tuple[str, set[str]]] = {
    "glm": ("`glm`", _RATED | {"tariff"}),
    "mixed": ("`glmm`, `hglm`", _RATED | _RENEWED | {"tariff"}),
    "moments": ('`hglm(method="moments")`', _RATED - {"intervals"} | _RENEWED | {"tariff"}),
    "buhlmann_straub": ("`buhlmann_straub`", _RATED | _RENEWED),
    "jewell": ("`jewell`", _RATED | {"update", "explain"}),
    "hachemeister": ("`hachemeister`", _RATED | {"update"}),
    "cglm": ("`cglm`", _RATED - {"intervals"}),
    "cbd": ("`cbd`", _PREDICTED),
    "tariff": ("`tariff`", {"predict", "validate"}),
    "bootstrap": ("`bootstrap`", {"premiums", "intervals"}),
    "combine": ("`combine`", set()),
    "graduation": ("`graduate`", set()),
    "persistency": ("`persistency_fit`", set()),
    "reserves": ("`reserve`", set()),
}

_EXAMINING = "intervals variance_intervals delta_method influence simulate bootstrap estimates"
_EXAMINING += " as_jax"
_REFITTING = "profile satterthwaite likelihood_ratio bootstrap"
_DRAWING = "simulate bootstrap"
_SAMPLER = "give the Family a function sample(key, mean, weight, **extra)"
_BY_MEAN_ALONE = (
    "A risk is known only by its mean claim and weight, but {reason}: use premiums(), or fit an "
    "exponential family without formulas."
)

FEATURES = {
    # Kinds of result
    "other_result": Feature(
        "A result without a mark in the first table",
        {
            "predict": "A {kind} predicts no rows: see its summary() for what it holds.",
            "premiums": "A {kind} has no premiums by group: see its summary() for what it holds.",
            "tariff": "A tariff needs fits of glm, glmm or hglm, but its {role} is a {kind}.",
            "interactions": "A {kind} has no scores to screen: give a fit of glm, glmm or hglm.",
            "complement": "A {kind} cannot be the complement: give a tariff, a fit of glm, glmm or "
            "hglm, or its predictions as a column of rates.",
            "price": "A {kind} has no groups with a posterior: fit the table with hglm, glmm or "
            "buhlmann_straub, or price a table with its predictions as cost=.",
            "update": "A {kind} has no groups' experience to add to: fit all the rows again, or "
            "use glmm, hglm or a linear credibility model.",
            "bonus_malus": "A {kind} has no bonus-malus table: fit claim counts with hglm, glmm or "
            "buhlmann_straub.",
            "explain": "A {kind} gives no account of one group: see its summary().",
            "validate cross_validate": "A {kind} cannot be validated: give a tariff, or a fit of "
            "glm, glmm, hglm, cglm, buhlmann_straub, jewell or hachemeister.",
        },
    ),
    "tariff": Feature(
        "A tariff",
        {
            "predict_fitted": "A tariff holds no rows: pass the policies, as in predict(data).",
            "cross_validate": "A tariff holds no rows to fit again: cross-validate its fits, or "
            "validate it on rows that they have not seen.",
        },
    ),
    "written_map": Feature(
        "A place that is not listed, in a map that `read_tariff` took from a workbook or a table",
        {
            "predict": "A written tariff holds the map {name} only at its listed places, which "
            "lack those of rows {rows}: price them with the saved tariff.",
        },
    ),
    "saved_without_rows": Feature(
        "A loaded fit of `buhlmann_straub` or `jewell`",
        {
            "predict_fitted cross_validate": "A saved fit of this kind keeps no rows: pass its "
            "table as data=.",
        },
    ),
    "linear_complement": Feature(
        "`buhlmann_straub` with a complement",
        {
            "intervals": "These intervals are for an estimated collective: with a complement, use "
            "the column mse, or glmm.",
        },
    ),
    "linear_complements": Feature(
        "`buhlmann_straub` with a complement that differs between rows",
        {
            "price": "This needs one complement for all groups: give a number, or "
            "fit hglm with the same complement.",
        },
    ),
    "outer_level": Feature(
        "An outer level of `jewell`",
        {
            "explain": "An outer level's experience is that of its groups, weighted by their "
            "credibility: explain a level of {inner}, or see premiums(group).",
        },
    ),
    "cglm": Feature(
        "A fit of `cglm`",
        {
            "intervals": "A cglm fit has intervals for its coefficients, but none for its "
            "premiums: leave out alpha and use conf_int(), or fit random slopes with glmm.",
        },
    ),
    # Methods of fitting
    "updated": Feature(
        "A result of `update`",
        {
            "intervals variance_intervals profile satterthwaite fisher_covariance "
            "observed_covariance robust_covariance likelihood_ratio delta_method influence "
            "bootstrap cross_validate": "This rests on estimates from all the rows, but an updated "
            "fit's come from its earlier rows alone: ask the fit before the update, or fit all the"
            " rows.",
        },
    ),
    "no_likelihood": Feature(
        'A fit without a likelihood: of a quasi family, or by `method="moments"`',
        {
            "profile": "Profile intervals need a likelihood, and this fit has none: use "
            'method="wald".',
            "satterthwaite": "Satterthwaite's degrees of freedom need a likelihood, and this fit "
            'has none: use method="wald".',
        },
    ),
    "not_converged": Feature(
        "A fit that did not converge",
        {
            f"profile satterthwaite {_EXAMINING}": "The fit did not converge, so it has no "
            "estimates to examine: simplify the model, or try another link or family.",
            "tariff": "The {role} did not converge, so it makes no tariff: simplify it.",
            "interactions": "The fit did not converge, so it has no scores: simplify the model.",
            "complement": "The complement did not converge, so it gives no rates: simplify it.",
            "price": "The fit did not converge, so it cannot be priced: simplify the model.",
            "update explain bonus_malus": "The fit did not converge, so it has no parameters to "
            "hold: simplify the model.",
        },
    ),
    "quasi": Feature(
        "A quasi family",
        {"likelihood_ratio": "A quasi family has no likelihood to compare: use the Wald tests."},
    ),
    "moments": Feature(
        'A fit by `method="moments"`',
        {
            f"observed_covariance likelihood_ratio {_EXAMINING}": "This needs a likelihood, and a "
            'fit by method="moments" has none: use its standard errors, jaxcred.cross_validate, '
            "or another method.",
            "device solver": 'A fit by method="moments" maximises nothing, and runs in NumPy: '
            "leave out device and solver, or use another method.",
        },
    ),
    "linearised": Feature(
        'A fit by `method="pseudo"` or `"eql"`',
        {"solver": 'method="{method}" has no objective to hand to a solver: leave solver out.'},
    ),
    "formulas_without_likelihood": Feature(
        'A formula for a family\'s parameter under `"pseudo"` or `"eql"`',
        {
            "mixed": "A formula for a family's parameter needs a likelihood: use a family that has "
            'one, with method="laplace".',
        },
    ),
    "restricted_quadrature": Feature(
        "REML with quadrature or an exact marginal likelihood",
        {"mixed": 'REML cannot be combined with this method: use method="laplace".'},
    ),
    "quadrature_of_many_effects": Feature(
        "Quadrature with many effects for each level, as in a smooth or a map",
        {
            "mixed": "{nodes} nodes for each of {effects} effects make more than {most} points: "
            "use fewer nodes, or {other}.",
        },
    ),
    "quadrature_of_several": Feature(
        "Quadrature with several factors",
        {
            "mixed": 'method="{method}" integrates over one grouping factor, but the model has '
            "{count}, crossed or nested: use {other}.",
        },
    ),
    "joint_method": Feature(
        'REML outside a linear model, `"h"`, `"eql"` or `"pseudo"`',
        {
            "devices": 'Across devices, use maximum likelihood: method="laplace" with reml=False, '
            '"quadrature" or "marginal".',
        },
    ),
    "solver": Feature(
        "A solver of your choice",
        {"devices": "Across devices only the built-in solver runs: leave out solver."},
    ),
    # Families, links and laws
    "other_link": Feature(
        "A link other than the log",
        {
            "moments": 'method="moments" needs link="log", not the {link} link.',
            "tariff": "The {role} has the {link} link, so its effects do not multiply: a tariff "
            'needs link="log".',
        },
    ),
    "formulas": Feature(
        "A formula for a family's parameter",
        {
            "moments": 'method="moments" has no likelihood, so it takes no formulas=: use another '
            "method.",
            "null_deviance": "With formulas for its parameters a fit has no null deviance: use "
            "compare_lr_test.",
            "price": _BY_MEAN_ALONE.format(reason="{parameters} differs from row to row"),
        },
    ),
    "varying_parameter": Feature(
        "A family's parameter that differs from row to row",
        {
            "bonus_malus": "{parameter} differs from row to row, so no one table holds for all "
            "risks of a rate: use explain, or fit it without a formula.",
        },
    ),
    "quasi_formulas": Feature(
        "A formula for a parameter of a quasi family",
        {
            "glm mixed": "A formula for a parameter needs a likelihood, and the {family} family "
            "has none.",
        },
    ),
    "empty_formula": Feature(
        "`~ 0` as a parameter's formula",
        {
            "glm mixed": "The formula of {parameter} has no term, which does not turn that "
            "parameter off as in glmmTMB: write '~ 1' to estimate one value, hold one with "
            "family.fix(), or use a family without it.",
        },
    ),
    "chosen_law": Feature(
        "A law given as `random=`",
        {"moments": 'method="moments" assumes no law for the effects: leave random out.'},
    ),
    "free_beta": Feature(
        '`random="free_beta"`',
        {
            "robust_covariance": "The intercept of this law also shapes its effects, which the "
            'sandwich leaves out: use kind="observed", or random="beta".',
        },
    ),
    "misplaced_free_beta": Feature(
        '`random="free_beta"` with another link, no intercept, further random terms, '
        "penalties or constraints",
        {
            "mixed": 'random="free_beta" stands for the intercept under the logit link, so the '
            "formula needs its intercept and just one (1 | g), and takes no penalty or "
            'constraint: otherwise use random="beta".',
        },
    ),
    "free_beta_without_likelihood": Feature(
        '`random="free_beta"` by `"h"` or `"eql"`, or with a quasi family',
        {
            "mixed": 'The mean of random="free_beta" is estimated by maximum likelihood: use the '
            'binomial family with method="marginal" or "laplace".',
        },
    ),
    "not_linear": Feature(
        "Any model but a normal one with the identity link, normal effects and one formula",
        {
            "satterthwaite": "Satterthwaite's degrees of freedom are for the normal family with "
            'the identity link, normal effects and no further formulas: use method="wald" or '
            '"profile".',
        },
    ),
    "beyond_mean": Feature(
        "A family that reads a column, or whose expected response is not its `mean`",
        {
            "cglm": "cglm rates by the linear predictor alone, but {reason}: use glmm.",
            "price": _BY_MEAN_ALONE,
        },
    ),
    "expectation": Feature(
        "A family whose expected response is not its `mean`, as with added or missing zeros",
        {
            "full_credibility": "Full credibility is judged on the linear predictor, which in the "
            "{family} family is not the whole expected response: use delta_method or bootstrap.",
        },
    ),
    "uneven_expectation": Feature(
        "An expected response that is not the same multiple of the `mean` in every row",
        {
            "tariff": "The expected response of the {family} family {cause}, so it is no product "
            "of relativities: price with the fit's own predict.",
        },
    ),
    "weighted_expectation": Feature(
        "Weights or trials in a family whose expected response depends on them",
        {
            "glm mixed": "The expected response of the {family} family depends on the weights or "
            "trials, which predictions do not see: leave the weights out and give each claim its "
            "own row, or for zeros use zero_inflated().",
        },
    ),
    "not_exponential": Feature(
        "A family that is no exponential family",
        {
            "moments": 'method="moments" needs a family that a variance function defines, which '
            '\'{family}\' is not: use "gamma", "tweedie" or "poisson".',
            "price": _BY_MEAN_ALONE.format(reason="the {family} family learns from more than that"),
        },
    ),
    "amounts": Feature(
        "A family of amounts",
        {"bonus_malus": "The {family} family counts no claims: fit the claims' numbers."},
    ),
    "family_columns": Feature(
        "A family that reads a column",
        {
            "bonus_malus": "The {family} family reads a column, so no one table holds for all "
            "risks of a rate: use explain.",
        },
    ),
    "unpooled": Feature(
        "A family that learns from more than each level's mean",
        {
            "graduate": "Rows of the {family} family cannot be pooled into one rate for each "
            "level: use glmm with a smooth, as in s(age).",
        },
    ),
    "exposure_without_counts": Feature(
        "Exposure in any family but the Poisson or quasi-Poisson",
        {
            "graduate": "Rows of the {family} family cannot be pooled by exposure: give a ratio "
            "as the response, and its denominator as weights.",
        },
    ),
    "several_free_parameters": Feature(
        "A family with a free parameter beside its dispersion",
        {
            "graduate": "Pooled rates cannot estimate all of the {family} family's parameters: "
            "fix all but the dispersion, with jaxcred.family(name).fix(...).",
        },
    ),
    "no_posterior_mean": Feature(
        "A link under which a group has no posterior mean",
        {
            "price": "Under this link some groups have no posterior mean, so they cannot be "
            "priced: use the log link.",
        },
    ),
    # What cannot be drawn
    "fractional_trials": Feature(
        "Binomial trials that are not whole",
        {
            _DRAWING: "Binomial responses can be simulated only from whole numbers of trials: "
            "round the weights, or use delta_method.",
        },
    ),
    "weighted_shape": Feature(
        "A negative binomial with weights and an estimated shape",
        {
            _DRAWING: "The negative binomial's shape is estimated as if weights were repeats of a "
            "row, which no simulation reproduces: give them as exposure, fix the shape, or use "
            "delta_method.",
        },
    ),
    "repeated_rows": Feature(
        "Weights in a family that takes them as repeats of a row",
        {
            _DRAWING: "In the {family} family weights are repeats of a row, which no simulation "
            "reproduces: repeat the rows instead, or use delta_method.",
        },
    ),
    "quasi_without_sampler": Feature(
        "A quasi family without a sampler",
        {
            _DRAWING: "The {family} family has only a mean and a variance, which is too little to "
            f"simulate from: {_SAMPLER}, or use delta_method.",
        },
    ),
    "improper_density": Feature(
        "A density that does not total one, and has no sampler",
        {
            _DRAWING: "The density of the {family} family does not total one at this fit's means "
            f"and weights, so it cannot be simulated: include its constants, or {_SAMPLER}.",
        },
    ),
    "improper_law": Feature(
        "A law that does not total one, and has no sampler",
        {
            _DRAWING: "The density of the {law} law does not total one, so it cannot be simulated "
            "and the fitted variance is wrong: include its constants.",
        },
    ),
    # Penalties and constraints
    "penalty": Feature(
        "`lasso` or `fused`",
        {
            "intervals delta_method full_credibility": "An interval would take the zeros and ties "
            "that lasso and fused chose as known, and be too narrow: for intervals use random "
            "effects, and to judge this fit use cross_validate.",
            f"term_tests {_REFITTING}": "The data chose this fit's zeros and ties, which this "
            "would ignore: compare fits with cross_validate, or use random effects.",
            "moments cglm hachemeister": "lasso and fused penalise a likelihood of the whole book: "
            "use glm, glmm, or hglm by a method other than moments.",
        },
    ),
    "constraint": Feature(
        "Any constraint",
        {
            f"term_tests {_REFITTING}": "This needs the coefficients to move freely, and "
            "constraints hold them: use conf_int() or get_prediction, or the fit without "
            "constraints.",
            "moments": 'method="moments" has no likelihood to constrain: use another method.',
        },
    ),
    "penalised_start": Feature(
        "A search for zeros, ties or bounds",
        {
            "start": "A fit with lasso, fused or constraints follows a path of its own from the "
            "simplest model: leave start out.",
        },
    ),
    "moments_start": Feature(
        "A fit by moments, which searches no likelihood",
        {"start": 'method="moments" searches no likelihood, so it has no start: leave start out.'},
    ),
    "penalty_elsewhere": Feature(
        "`lasso` or `fused` in a random term, or in a parameter's formula",
        {"glm mixed": "{term} can only be a term of the mean's formula: move it there."},
    ),
    "constrained_group": Feature(
        "A constraint on a grouping factor",
        {
            "constraints": "The random effects of {column} cannot be constrained: give it an "
            "ordinary term, lasso or fused.",
        },
    ),
    "shared_column": Feature(
        "A constraint on a column that is in an interaction, a random term, or a factor and more",
        {
            "constraints": "{column} is in {terms}, so it has no one scale of relativities to "
            "constrain: give it a single term of its own.",
        },
    ),
    "shared_rule": Feature(
        "A constraint that a tariff breaks, on a column that several of its tables share",
        {
            "tariff": "The tariff breaks the constraint {rule}. {column} is in {terms}, so no one "
            "table can mend that: take it out of the others, or lift the rule with constraints=.",
        },
    ),
    "squared_complement": Feature(
        "One complement for both the frequency and the severity",
        {
            "tariff": "Both fits have the same complement, so their product would hold its "
            "relativities of {factors} twice: give the complement to one fit alone.",
        },
    ),
    "complement_interaction": Feature(
        "A constraint on a column that is in an interaction of the complement",
        {
            "constraints": "The complement rates {column} in {factor}, so it has no one scale of "
            "relativities: to constrain the departures, pass the complement as a column of rates.",
        },
    ),
    "crossed_departure": Feature(
        "A number that both a fit and its complement rate by a curve, and one in an interaction",
        {
            "tariff": "The fit and its complement both rate {column}, and one of them in an "
            "interaction, so they make no one table: price with the fit's own predict, or pass "
            "the complement as a column of rates.",
        },
    ),
    "relativity_without_log": Feature(
        "A constraint on a relativity, under a link other than the log or logit",
        {
            "constraints": "Under the {link} link effects do not multiply, so there is no "
            'relativity to constrain: use link="log".',
        },
    ),
    # Terms
    "changing_effect": Feature(
        "A group with more than one random intercept: slopes, `ar1` or a second formula",
        {
            "bonus_malus": "A level of {factor} has more than one effect, so its claims in all do "
            "not fix its modifier: use explain, or fit (1 | group) alone.",
        },
    ),
    "ungrouped_term": Feature(
        "A smooth or a map, named as the group",
        {"explain": "{term} has no groups with an experience of their own: see premiums(group)."},
    ),
    "random_term": Feature(
        "A random term",
        {
            "glm": "The formula has a random term, {term}: fit it with glmm or hglm.",
            "cglm": "The formula has a random term, (… | g), but in cglm every coefficient "
            "already varies by cluster: remove it.",
        },
    ),
    "random_term_or_offset": Feature(
        "A random term or an offset",
        {
            "hachemeister": "hachemeister takes no (… | g) term or offset: write one group's "
            "regression, and name the groups with group=.",
        },
    ),
    "missing_inputs": Feature(
        "A term that rates rows with a missing value, as `ifelse` can",
        {
            "tariff": "Column {column} is missing in some fitted rows, and a tariff's table has no "
            "place for those: fill them with a value or a level of their own, and fit again.",
        },
    ),
    "structured_term": Feature(
        "A smooth, a map or another correlated term",
        {
            "moments": 'method="moments" takes only terms like (1 | g), not {term}: use another '
            "method.",
        },
    ),
    "untabulated_term": Feature(
        "`ar1` or `correlated` in the mean's formula",
        {
            "tariff": "{term} cannot be tabulated: a tariff takes random intercepts, smooths, "
            "maps and graphs. Price with the fit's own predict.",
        },
    ),
    "banded_smooth": Feature(
        "A smooth by bands that the formula makes",
        {"tariff": "{term} cannot be tabulated: give the bands {name} a column of their own."},
    ),
    "slopes": Feature(
        "Random slopes in the mean's formula",
        {
            "moments": 'method="moments" takes no random slopes, as {factor} has: use glmm.',
            "tariff": "The random slope {slopes} of {factor} cannot be tabulated: a tariff takes "
            "random intercepts, as in (1 | g) or (1 | g:band).",
        },
    ),
    "slopes_under_other_law": Feature(
        "Random slopes under any law but the normal",
        {"mixed": 'Random slopes need random="normal": other laws have one effect a level.'},
    ),
    "several_factors": Feature(
        "Several grouping factors",
        {"devices": "Across devices a model has one grouping factor: fit it on one device."},
    ),
    "column_beyond_slopes": Feature(
        "`columns=` for a column that is more than a slope or one of a family's `columns`",
        {
            "as_jax": "The column {column} cannot be replaced, since it {use}: columns= takes "
            "only what is just a slope, or one of a family's columns.",
        },
    ),
    "law_at_zero": Feature(
        "`variance=` for a term that the fit held at 0, under any law but the normal",
        {
            "as_jax": "The fit held the variance of {term} at 0, where its law is lost: fit the "
            "table with any other variance, or with none.",
        },
    ),
    "effects_at_new_nodes": Feature(
        "`effects=` with `new=` rows at new places or periods of a sparse term",
        {
            "as_jax": "The new rows need effects of {term} that the fit lacks: leave out effects=, "
            "for the posterior means.",
        },
    ),
    "structured_group": Feature(
        "A smooth, a map or another correlated term as the group",
        {
            "price": "The effects of {term} are not separate risks, so they cannot be priced: add "
            "a term such as (1 | region), and name it as the group.",
        },
    ),
    "sloped_group": Feature(
        "A group with random slopes",
        {
            "price": "{factor} has random slopes, so a level has no single mean to price: fit a "
            "random intercept alone, as in (1 | group).",
        },
    ),
    "crossed": Feature(
        "Crossed factors",
        {
            "moments": 'method="moments" needs nested factors, but {inner} and {outer} are '
            "crossed: write (1 | outer/inner), make one a fixed factor, or use another method.",
            "robust_covariance": "A robust covariance needs independent clusters, and crossed "
            'factors leave none: use kind="fisher" or kind="observed".',
        },
    ),
}
