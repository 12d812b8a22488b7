"""Random combinations of family, terms, method and `formulas=`, through everything a fit does.

Each is refused by the table of what is supported, or keeps invariants that can fail. A seed fixes
the combination and its book. A new feature joins with one line in one of the tables below, and a
new use of a fit with one function under `@use`.

`JAXCRED_SEEDS=0:500 pytest -n0 -m slow tests/test_combinations.py` runs more of them.
"""

import contextlib
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jaxopt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcred as jc
from jaxcred.support.exceptions import Unsupported
from jaxcred.tables.notes import code_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
ROWS, GROUPS, YEARS, PLACES = 240, 12, 4, 16


def counts(rng, mean, plain):
    return rng.poisson(mean if plain else rng.gamma(3, mean / 3))


def with_zeros(draw):
    return lambda rng, mean, plain: draw(rng, mean, plain) * (plain | (rng.random(ROWS) > 0.3))


def amounts(rng, mean, plain):
    return rng.gamma(4, mean / 4)


def skewed(rng, mean, plain):
    return rng.lognormal(np.log(mean) - 0.1, 0.45)


def compound(rng, mean, plain):
    return rng.gamma(2 * rng.poisson(mean**0.5), mean**0.5 / 2)


def shares(rng, mean, plain):
    chance = expit(np.log(mean) - 1.2)
    return rng.binomial(6, chance if plain else rng.beta(8 * chance, 8 - 8 * chance)) / 6


def proportions(rng, mean, plain):
    chance = expit(np.log(mean) - 1.2)
    return rng.beta(10 * chance, 10 - 10 * chance)


class Response(NamedTuple):
    """`draw(rng, mean, plain)`. A `plain` book lacks what the family adds, which is its limit."""

    draw: Callable
    parts: tuple[str, ...] = ()  # the parameters that may get a formula
    options: dict[str, Any] = {}  # noqa: RUF012
    has_units: bool = False


EXPOSED, TRIALS = {"exposure": "exposure"}, {"weights": "trials"}
FAMILIES = {
    "poisson": Response(lambda rng, mean, _: rng.poisson(mean), (), EXPOSED),
    "quasi_poisson": Response(counts, (), EXPOSED),
    "negative_binomial": Response(counts, ("shape",), EXPOSED),
    "negative_binomial_1": Response(counts, ("dispersion",)),
    "zero_inflated(poisson)": Response(
        with_zeros(lambda r, m, _: r.poisson(m)), ("zero",), EXPOSED
    ),
    "zero_inflated(negative_binomial)": Response(with_zeros(counts), ("zero", "shape")),
    "hurdle(poisson)": Response(with_zeros(counts), ("zero",)),
    "hurdle(gamma)": Response(
        lambda r, m, _: with_zeros(amounts)(r, m, False), ("zero",), {}, True
    ),
    "normal": Response(lambda r, m, _: r.normal(5 + np.log(m), 0.5), ("dispersion",), {}, True),
    "gamma": Response(amounts, ("dispersion",), {}, True),
    "lognormal": Response(skewed, ("dispersion",), {}, True),
    "tweedie": Response(compound, ("dispersion",), {}, True),
    "binomial": Response(lambda rng, mean, _: shares(rng, mean, True), (), TRIALS),
    "beta_binomial": Response(shares, ("precision",), TRIALS),
    "beta": Response(proportions, ("precision",)),
}
# Added to "y ~ x + usage". Each gives the fitting function's further arguments.
TERMS: dict[str, dict[str, Any]] = {
    "(1 | g)": {},
    "(1 | g) + (1 | h)": {},
    "(1 | h)": {"complement": "current"},
    "fused(age, penalty=3) + (1 | g)": {},
    "(1 | g/year)": {},
    "(1 + x | g)": {},
    "ar1(year | g)": {},
    "s(age)": {},
    "s(age) + (1 | g)": {},
    "spatial(east, north)": {},
    'spatial(east, north, kind="matern") + (1 | g)': {},
    "spatial(east, north, k=8)": {},
    "spatial(east, north, neighbours=6) + (1 | g)": {},
    'mrf(place, using="ring") + (1 | place)': {
        "correlations": {"ring": [(place, (place + 1) % PLACES) for place in range(PLACES)]}
    },
}
# What becomes of that "usage", and the further arguments that go with it.
DEPARTURES: dict[str, dict[str, Any]] = {
    "usage": {"complement": "current"},
    "lasso(usage) + fused(h)": {"complement": "current"},
    "lasso(usage, penalty=2) + C(h)": {"constraints": {"h": "increasing"}},
    "usage + C(h)": {"constraints": {"h": "decreasing", "usage": {"van": (1.1, 1.2)}}},
}
PARTS = ["~ 1", "~ x", "~ usage", "~ (1 | g)", "~ s(age)"]
METHODS: dict[str, tuple[Callable, dict[str, Any]]] = {
    "glm": (jc.glm, {}),
    "laplace": (jc.glmm, {}),
    "ml": (jc.glmm, {"reml": False}),
    "reml": (jc.glmm, {"reml": True}),
    "quadrature": (jc.glmm, {"method": "quadrature", "nodes": 7}),
    "pseudo": (jc.glmm, {"method": "pseudo"}),
    "h": (jc.hglm, {}),
    "eql": (jc.hglm, {"method": "eql"}),
    "moments": (jc.hglm, {"method": "moments"}),
}
# The laws of the effects, other than a method's default.
LAWS = {
    "binomial": ("free_beta", "beta"),
    "beta_binomial": ("free_beta", "normal"),
    "poisson": ("gamma", "normal"),
    "gamma": ("gamma", "inverse_gamma"),
}
# What the effects of a book add to its log mean.
SIGNALS: dict[str, Callable] = {
    "none": lambda rng, book: 0.0,
    "gradient": lambda rng, book: 0.1 * (book.east - 5) + 0.1 * book.year + (book.age - 40) / 60,
    "groups": lambda rng, book: rng.normal(0, 0.4, GROUPS)[book.g],
    "all": lambda rng, book: (
        rng.normal(0, 0.2, (GROUPS, YEARS)).cumsum(axis=1)[book.g, book.year]
        + rng.normal(0, 0.15, GROUPS)[book.g] * book.x
        + 0.4 * np.sin(book.east / 2) * np.cos(book.north / 3)
        + 0.4 * np.cos(book.age / 7)
    ),
}


class Case:
    def __init__(self, seed: int, usage: str | None = None) -> None:
        self.seed, rng = seed, np.random.default_rng([2024, seed])

        def one_of(table):
            return list(table)[rng.integers(len(table))]

        self.family, self.method, self.signal, terms = map(
            one_of, (FAMILIES, METHODS, SIGNALS, TERMS)
        )
        self.response, (self.function, options) = FAMILIES[self.family], METHODS[self.method]
        if self.method in ("quadrature", "moments") and rng.random() < 0.7:  # they take little else
            terms = "(1 | g)"
        random = self.function is not jc.glm
        self.options = self.response.options | options | (TERMS[terms] if random else {})
        self.options |= DEPARTURES.get(usage, {})
        self.formula = f"y ~ x + {usage or 'usage'}" + f" + {terms}" * random
        chance = 0.15 if self.method in ("pseudo", "eql", "moments") else 0.5
        parts = {n: one_of(PARTS[: None if random else 3]) for n in self.response.parts}
        self.options["formulas"] = {n: f for n, f in parts.items() if rng.random() < chance}
        self.plain, self._rng = bool(rng.random() < 0.3), rng
        laws = LAWS.get(self.family, ()) if self.method in ("h", "laplace", "ml") else ()
        if laws and seed % 3:
            self.function, self.options["random"] = jc.hglm, laws[seed % len(laws)]
            self.options.pop("reml", None)
            self.options |= {} if self.method == "h" else {"method": "laplace"}
            if self.options["random"] == "free_beta":  # it takes no other term
                self.formula = f"y ~ x + {usage or 'usage'} + (1 | g)"
                self.options.pop("correlations", None)

    def __str__(self) -> str:
        parts = self.options["formulas"] or ""
        book = self.signal + ", plain" * self.plain
        method = f"{self.method} {self.options.get('random', '')}".strip()
        return f"{self.seed}: {self.family}, {self.formula} {parts}, by {method}, on {book}"

    @cached_property
    def book(self) -> pd.DataFrame:
        rng, row = self._rng, np.arange(ROWS)
        book = pd.DataFrame({"g": row % GROUPS, "year": row // GROUPS % YEARS, "trials": 6})
        book["h"], book["place"] = rng.permutation(row % 5), rng.permutation(row % PLACES)
        book["x"], book["age"] = rng.normal(size=ROWS), 20 + 4 * rng.permutation(row % 12)
        book["usage"] = np.array(["private", "van", "taxi"])[rng.permutation(row % 3)]
        book[["east", "north"]] = rng.uniform(0, 10, (PLACES, 2))[book.place]
        book["current"] = 0.4 + book.age / 500
        book["exposure"] = rng.uniform(0.5, 1.5, ROWS)
        eta = 0.9 + 0.2 * book.x + 0.3 * (book.usage == "taxi") + SIGNALS[self.signal](rng, book)
        mean = np.exp(eta) * (book.exposure if "exposure" in self.options else 1)
        y = self.response.draw(rng, mean.to_numpy(), self.plain)
        return book.assign(y=y, current=y.mean() * (1 + 0.05 * (book.usage == "van")))

    def fit_to(self, book: pd.DataFrame, **more):
        return self.function(self.formula, book, self.family, **self.options, **more)

    def check_same_fit(self, **more) -> None:
        other = self.fit_to(self.book, **more)
        assert other.converged
        assert_allclose(other.predict(), self.means, rtol=2e-3)
        assert_allclose(other.bse["x"], self.fit.bse["x"], rtol=0.01)

    @cached_property
    def fit(self):
        return self.fit_to(self.book)

    @cached_property
    def means(self) -> pd.Series:
        return self.fit.predict()

    def says(self, *codes: str) -> bool:
        return any(code_of(note) in codes for note in self.fit.notes)

    def is_plausible(self, rates) -> bool:
        """No book's rates lie this far from its average, and NaN and ∞ are not plausible."""
        return bool((abs(np.log(np.asarray(rates, float) / self.book.y.mean())) < 2.7).all())


USES: list[Callable] = []


def use(check):
    """A check of one use of a fit. The table of what is supported may refuse it."""
    USES.append(check)
    return check


@use
def estimates(case, _):
    assert case.fit.converged and "Coefficients" in case.fit.summary()
    assert 0.005 < case.fit.bse["x"] < 0.25
    assert np.isfinite(case.fit.bse.filter(regex="^(?!lasso|fused|C.h|usage.T.van)")).all()
    assert np.isfinite(case.fit.bse).all() or case.fit.description.selection


@use
def predict(case, _):
    assert case.is_plausible(case.means)
    assert_allclose(case.fit.predict(case.book), case.means, rtol=1e-6)
    assert abs(case.means.sum() / case.book.y.sum() - 1) < 0.06 or case.says("out_of_balance")
    new = case.book[:3].assign(g=[0, 99, 99], year=YEARS, east=[5.0, 1.0, 12.0], age=66, x=0.0)
    for random in ("mean", "mode", "none"):
        assert case.is_plausible(case.fit.predict(new, random))


@use
def premiums(case, _):
    table = case.fit.premiums()
    assert case.is_plausible(table[["prior", "premium"]]) and table.z.between(0, 1).all()
    weights = case.book.get(case.options.get("weights"), 1)
    assert_allclose(table.weight @ table.premium, (weights * case.means).sum(), rtol=1e-6)


@use
def premium_intervals(case, _):
    table = case.fit.premiums(alpha=0.05)
    assert (table.lower < table.premium).all() and (table.premium < table.upper).all()
    assert (table.upper < 10 * table.premium).all() and (table.lower > table.premium / 10).all()


@use
def variance_intervals(case, _):
    if case.function is not jc.glm:
        table = case.fit.variance_intervals().dropna(subset="estimate")  # a correlation may be NaN
        assert (table.lower <= table.estimate).all() and (table.estimate <= table.upper).all()


@use
def profile_intervals(case, _):
    if case.seed % 4 == 0:  # each end costs a fit
        ends, wald = case.fit.conf_int(method="profile").loc["x"], case.fit.conf_int().loc["x"]
        assert_allclose(ends, wald, atol=0.7 * case.fit.bse["x"])


def with_x_in_offset(share, model, x):
    """What the offset takes of x's effect, its coefficient gives up."""
    refit = model.fit(offset=model.data["offset"] + share * x)
    return refit.beta[1], (refit.converged, refit.beta)


@use
def as_jax(case, _):
    if case.seed % 20 == 1:  # slow to compile
        with jax.enable_x64(True):
            model = case.fit.as_jax()
            assert_allclose(jax.jit(model.predict)(model.params), case.means, rtol=1e-4)
            slope, refit = jax.jit(jax.grad(with_x_in_offset, has_aux=True))(
                0.0, model, case.book.x.values
            )
            assert refit[0] and slope == pytest.approx(-1, abs=1e-3)
            assert_allclose(refit[1][1:], case.fit.params[1:], atol=0.05 * case.fit.bse["x"])


@use
def on_a_device(case, _):
    if case.seed % 20 == 2:
        case.check_same_fit(device="cpu")


@use
def by_another_solver(case, _):
    if case.seed % 10 == 3:
        case.check_same_fit(solver=jaxopt.LBFGS)


@use
def simulate(case, _):
    drawn, expected = case.fit.simulate(192), case.fit.predict(random="none")
    for rows in (case.book.age < 32, case.book.east > case.book.east.median(), case.book.x < 9):
        totals = drawn[rows].sum()
        assert abs(totals.mean() - expected[rows].sum()) < 4.5 * totals.sem() + 0.01 * totals.mean()


@use
def tariff(case, folder):
    made = jc.tariff(case.fit)
    assert_allclose(premiums := made.predict(case.book), case.means, rtol=0.03)
    made.write(folder / "tariff.xlsx")
    back = jc.read_tariff(folder / "tariff.xlsx")
    assert_allclose(back.explain(case.book).prod(axis=1), premiums, rtol=1e-9)
    assert_allclose(jc.compare(back, case.fit, case.book).change, 0, atol=0.03)


@use
def validate(case, _):
    result = jc.validate(case.fit, case.book)
    assert_allclose(result.balance, case.book.y.sum() / case.means.sum())
    assert 0 < result.gini < 1 and np.isfinite(result.deviance)


@use
def price(case, _):
    table = jc.price(case.fit, jc.persistency.Logistic(0.85, 0.004, 0.3), severity=100.0)
    assert_allclose(table.cost, 100 * case.fit.premiums().premium, rtol=0.03)
    assert np.isfinite(table.price).all() and (table.price > table.cost).all()


@use
def save(case, folder):
    case.fit.save(folder / "fit")
    back = jc.load(folder / "fit")
    assert_allclose(back.predict(), case.means, rtol=1e-9)
    assert back.notes == case.fit.notes


@use
def update_and_explain(case, _):
    """The same rows in two steps or one, and an account that ends at the premium."""
    new = case.book[case.book.year == 0].assign(year=YEARS, g=lambda rows: rows.g + 2)
    later = case.fit.update(new)
    assert_allclose(later.predict(), case.fit.update(new[:25]).update(new[25:]).predict(), 1e-6)
    assert later.params.equals(case.fit.params) and case.is_plausible(later.predict())
    table = later.premiums()
    last = later.explain(table.index[2], period="year").iloc[-1]
    assert_allclose(last[table.columns], table.iloc[2])


@use
def bonus_malus(case, _):
    """A claim never lowers the premium, unless a zero may say less than a small count."""
    table = jc.bonus_malus(case.fit, case.book.y.mean(), years=4, claims=3).loc[3:].to_numpy()
    assert (table[:, 0] <= 1 + 1e-6).all() and (table > 0).all()
    assert (np.diff(table) > -1e-6).all() or "zero" in case.response.parts


@use
def interactions(case, _):
    """No book has one between usage and x."""
    table = jc.interactions(case.fit)
    pair = table[table["first"].isin(["x", "usage"]) & table["second"].isin(["x", "usage"])]
    assert np.isfinite(table.statistic).all() and 1e-4 < pair.pvalue.item() <= 1


@use
def other_units_and_order(case, _):
    if "penalty=" in case.formula and case.fit.family.link.name == "identity":
        return  # a given penalty has the response's units
    book, unit = case.book.sample(frac=1, random_state=0), 1e4 if case.response.has_units else 1
    changed = {
        "x": book.x * 1e3,
        "age": book.age * 12,
        "y": book.y * unit,
        "current": book.current * unit,
        "year": book.year + 2000,
    }
    other = case.fit_to(book.assign(east=5e5 + book.east * 1e3, north=book.north * 1e3, **changed))
    assert other.converged
    assert_allclose(other.predict().sort_index() / unit, case.means, rtol=2e-3)
    slope_unit = 1e-3 * (unit if case.fit.family.link.name == "identity" else 1)
    assert_allclose(other.bse["x"] / slope_unit, case.fit.bse["x"], rtol=0.01)


def check(seed, folder, usage=None):
    case = Case(seed, usage)
    print(case)
    try:
        case.fit  # noqa: B018
    except Unsupported:
        return
    if not case.fit.converged and case.says("laplace_breakdown"):  # the model has no maximum
        with pytest.raises(Unsupported, match="did not converge"):
            case.fit.premiums(alpha=0.05)
        return
    for each in USES:
        with contextlib.suppress(Unsupported):
            each(case, folder)


@pytest.mark.parametrize("seed", range(5, 8))
def test_a_few_combinations(seed, tmp_path):
    check(seed, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", range(*map(int, os.environ.get("JAXCRED_SEEDS", "8:14").split(":")))
)
def test_more_combinations(seed, tmp_path):
    check(seed, tmp_path)


@pytest.mark.slow
def test_a_fit_on_which_laplaces_method_breaks_down_names_a_remedy_that_works():
    case = Case(466)
    assert not case.fit.converged and case.says("laplace_breakdown")
    case.formula += " + (1 | g)"
    assert case.fit_to(case.book).converged


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", range(*map(int, os.environ.get("JAXCRED_SEEDS", "25:29").split(":")))
)
def test_combinations_with_penalties_and_constraints(seed, tmp_path):
    check(seed, tmp_path, list(DEPARTURES)[seed % len(DEPARTURES)])
