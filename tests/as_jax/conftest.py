"""One book, and a model of it for each kind of term."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcred as jc


def _book(rows=900, seed=0):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "x": rng.normal(3, 1, rows),
            "g": rng.permutation(rows) % 30,
            "year": rng.integers(4, size=rows),
            "other": rng.integers(8, size=rows),
            "usage": rng.choice(["car", "taxi", "van"], rows),
            "age": rng.integers(18, 70, rows),
            "power": rng.integers(40, 60, rows),
            "expo": rng.uniform(0.5, 1.5, rows),
            "limit": rng.uniform(6, 12, rows),
        }
    )
    book["top"], book["east"], book["north"] = book.g // 5, book.g % 6, book.g // 6
    eta = 0.5 + rng.normal(0.2, 0.25, 30)[book.g] * (book.x - 3) + 0.2 * (book.usage == "van")
    eta += rng.normal(0, 0.25, (30, 4)).cumsum(axis=1)[book.g, book.year]
    eta += rng.normal(0, 0.4, 8)[book.other] + rng.normal(0, 0.4, 6)[book.top]
    eta += 0.5 * np.sin(book.age / 8) + 0.6 * np.sin(book.east) + 0.3 * np.sin(book.power / 3)
    book["n"], book["y"] = rng.poisson(book.expo * np.exp(eta)), rng.gamma(3, np.exp(eta) / 3)
    book["log"], book["capped"] = np.log(book.y), np.minimum(book.y, book.limit)
    return book


_RING = pd.DataFrame({"one": range(30), "other": np.roll(range(30), 1)})
_KIN = pd.DataFrame(0.6 ** abs(np.arange(31) - np.arange(31)[:, None]))
_COUNTS = {"family": "poisson", "exposure": "expo", "random": "normal", "method": "laplace"}
# The formula, the options of `hglm`, and a term with a variance at which to hold it.
_MODELS = {
    "intercept": ("n ~ x * usage + (1 | g)", _COUNTS, "g", 0.3),
    "conjugate": ("n ~ x + (1 | g)", {"family": "poisson", "exposure": "expo"}, "g", 0.3),
    "reml": ("log ~ x + usage + (1 | g)", {"family": "normal"}, "g", 0.3),
    "slopes": ("n ~ x + (1 + x | g)", _COUNTS, "g", np.array([[0.6, -0.1], [-0.1, 0.05]])),
    "crossed": ("n ~ x + (1 | g) + (1 | other)", _COUNTS, "other", 0.3),
    "nested": ("n ~ x + (1 | top / g)", _COUNTS, "top", 0.1),
    "ar1": ("n ~ x + ar1(year | g)", _COUNTS, "g", 0.4),
    "map": ("n ~ x + spatial(east, north)", _COUNTS, "spatial(east, north)", 0.4),
    "reduced": ("n ~ x + spatial(east, north, k=12)", _COUNTS, "spatial(east, north)", 0.4),
    "sparse": ("n ~ x + spatial(east, north, neighbours=3)", _COUNTS, "spatial(east, north)", 0.4),
    "graph": (
        'n ~ x + mrf(g, using="ring")',
        _COUNTS | {"correlations": {"ring": _RING}},
        "mrf(g)",
        0.4,
    ),
    "matrix": (
        'n ~ x + correlated(g, using="kin")',
        _COUNTS | {"correlations": {"kin": _KIN}},
        "correlated(g)",
        0.4,
    ),
    "smooth": ("n ~ x + s(age) + (1 | g)", _COUNTS, "s(age)", 0.02),
    "curves": ("n ~ x + s(age, by=usage, k=6)", _COUNTS, "s(age, by=usage)[van]", 0.02),
    "surface": ("n ~ x + t2(age, power, k=4)", _COUNTS, None, 0.02),
    "dispersion": (
        "y ~ x + (1 | g)",
        {"family": "gamma", "random": "normal", "method": "laplace"}
        | {"formulas": {"dispersion": "~ x"}},
        "g",
        0.3,
    ),
    "lasso": ("n ~ x + lasso(usage, penalty=3) + (1 | g)", _COUNTS, "g", 0.3),
}


@functools.cache
def _kind(name):
    formula, options, term, variance = _MODELS[name]

    def fitted(table, **changes):
        return jc.hglm(formula, table, **options | changes)

    fit = fitted(book := _book())
    with jax.enable_x64(True):
        model = fit.as_jax()
    term = term or next(iter(fit.cov_re))
    return SimpleNamespace(
        name=name, book=book, fitted=fitted, fit=fit, model=model, term=term, variance=variance
    )


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.slow) for name in _MODELS])
def kind(request):
    return _kind(request.param)


@pytest.fixture
def plain():
    """The model with a random intercept, whose column `x` is a slope and in an interaction."""
    return _kind("intercept")


@pytest.fixture
def make_book():
    return _book
