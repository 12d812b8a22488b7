"""What is refused, stated apart from the library's table, under the names of its rows.

A rule holds for a case that has all of its traits. "a|b" is either, and "-a" is the lack of one.
"""

from functools import cache

FITS = [
    ("random_term", "glm random"),
    ("quasi_formulas", "quasi formulas"),
    ("formulas_without_likelihood", "linearised formulas"),
    ("quadrature_of_several", "integrated several"),
    ("quadrature_of_many_effects", "integrated wide|sparse"),
    ("slopes_under_other_law", "slopes -normal_law"),
    ("misplaced_free_beta", "free_beta_law -logit|-lone|penalty|constraint"),
    ("relativity_without_log", "constraint identity"),
    ("other_link", "moments -log"),
    ("formulas", "moments formulas"),
    ("not_exponential", "moments -exponential"),
    ("penalty", "moments penalty"),
    ("constraint", "moments constraint"),
    ("structured_term", "moments structured"),
    ("slopes", "moments slopes"),
    ("crossed", "moments crossed"),
]
_MOMENTS, _GLM = ("moments", "moments"), ("other_result", "glm")
USES = {
    "intervals": [_MOMENTS, ("penalty", "penalty")],
    "variance_intervals": [_MOMENTS],
    "profile_intervals": [
        ("no_likelihood", "quasi|moments"),
        ("penalty", "penalty"),
        ("constraint", "constraint"),
    ],
    "simulate": [_MOMENTS],
    "tariff": [
        ("other_link", "-log"),
        ("uneven_expectation", "uneven"),
        ("uneven_expectation", "zeros formulas"),
        ("untabulated_term", "untabulated"),
        ("slopes", "slopes"),
    ],
    "price": [
        _GLM,
        ("formulas", "formulas"),
        ("beyond_mean", "zeros"),
        ("not_exponential", "-exponential"),
        ("structured_group", "structured -grouped"),
        ("sloped_group", "slopes"),
    ],
    "update": [_GLM],
    "explain": [_GLM, ("ungrouped_term", "ungrouped")],
    "bonus_malus": [
        _GLM,
        ("varying_parameter", "formulas"),
        ("amounts", "-counts -trials"),
        ("changing_effect", "structured -grouped"),
        ("changing_effect", "slopes"),
        ("ungrouped_term", "ungrouped"),
    ],
    "as_jax": [_MOMENTS],
    "refit": [_MOMENTS],
    "books": [_MOMENTS],
    "device": [_MOMENTS],
    "solver": [_MOMENTS, ("linearised", "linearised")],
}


def _holds(rule, traits):
    return all(
        any((word.lstrip("-") in traits) != word.startswith("-") for word in either.split("|"))
        for either in rule.split()
    )


@cache
def _refusals(traits, use):
    rules = FITS if use is None else USES.get(use, [])
    return tuple(dict.fromkeys(name for name, rule in rules if _holds(rule, traits)))


def refusals(choice, use=None):
    """The features for which the fit, or this use of it, is refused. The error names one."""
    return _refusals(frozenset(choice.traits), use)
