"""How often each 95% interval that jaxcred prints holds the truth, in simulated books.

`python -m experiments.interval_coverage [BOOKS [MODEL ...]]`

A model draws a book, fits it, and yields each interval's name, its table of ends and the truth.
A line says so if its interval is not within 92% to 98%.
"""

import sys
import warnings
from collections import defaultdict
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcred as jc

SLOPE, PERIODS, LEAST, MOST = 0.3, 4, 92, 98
USES = {"private": 0.0, "taxi": 0.4, "van": -0.2}
COEFFICIENTS = {"x": SLOPE, "usage[T.taxi]": 0.4, "usage[T.van]": -0.2}


def rows(rng, groups, periods=PERIODS):
    """`eta` is what the rating factors add."""
    group, year = np.divmod(np.arange(groups * periods), periods)
    book = pd.DataFrame({"group": group, "year": year, "x": rng.normal(size=len(group))})
    book["usage"] = rng.permutation(np.resize(list(USES), len(book)))
    return book.assign(weight=1.0, eta=SLOPE * book.x + book.usage.map(USES))


def by_level(book, column="group"):
    return (book.weight * book.truth).groupby(book[column]).sum() / book.groupby(
        column
    ).weight.sum()


def correlated(rng, covariance, count=1):
    return rng.normal(size=(count, len(covariance))) @ np.linalg.cholesky(covariance).T


def coefficients(fit, *methods):
    for method in methods:
        table = fit.conf_int(method=method).loc[list(COEFFICIENTS)]
        yield f"coefficients, {method}", table, list(COEFFICIENTS.values())


def spreads(fit, truths, method="wald"):
    table = fit.variance_intervals(method=method)
    for name, truth in truths.items():
        yield f"{name}, {method}", table.loc[[name]], truth


def drawn(figure):
    """The ends of a plot's upright or level intervals, in the order in which they were drawn."""
    segments = np.array(figure.axes[0].collections[0].get_segments())
    return pd.DataFrame(segments[:, :, np.ptp(segments, axis=1).sum(axis=0).argmax()])


def glm(rng):
    book = rows(rng, 75)
    book["truth"] = np.exp(book.eta)
    fit = jc.glm("y ~ x + usage", book.assign(y=rng.poisson(book.truth)), "poisson")
    yield from coefficients(fit, "wald", "profile")
    yield "premiums", fit.premiums("usage", alpha=0.05), by_level(book, "usage")
    yield "get_prediction", fit.get_prediction(), book.truth
    yield "full_credibility", fit.full_credibility(confidence=0.95), book.truth
    tariff = jc.tariff(fit, base={"usage": "private"})
    yield "tariff, a factor", tariff.table("usage")[1:], np.exp([0.4, -0.2])
    ratio = fit.delta_method(lambda at: jnp.exp(at["usage[T.taxi]"] - at["usage[T.van]"]))
    yield "delta_method", ratio, np.exp(0.6)


def poisson_gamma(rng, groups):
    """About four claims for each group, whose multipliers have variance 0.3."""
    book, multipliers = rows(rng, groups), rng.gamma(1 / 0.3, 0.3, groups)
    book["truth"] = np.exp(book.eta) * multipliers[book.group]
    fit = jc.hglm("y ~ x + usage + (1 | group)", book.assign(y=rng.poisson(book.truth)), "poisson")
    yield "premiums", fit.premiums(alpha=0.05), by_level(book)
    yield from coefficients(fit, "wald")
    yield from spreads(fit, {"group: Intercept": 0.3})
    if groups > 20:
        yield from spreads(fit, {"group: Intercept": 0.3}, "profile")
        table = jc.tariff(fit, base={"group": "(new)"}).table("group")
        yield "tariff, groups", table[:groups], multipliers


def binomial(rng):
    """From 2 to 10 trials a period, a chance near 27%, and effects of sd 0.6."""
    book = rows(rng, 30).assign(weight=rng.integers(2, 11, 30 * PERIODS))
    effects = rng.normal(0, 0.6, 30)
    book["truth"] = expit(book.eta - 1 + effects[book.group])
    book["y"] = rng.binomial(book.weight, book.truth) / book.weight
    fit = jc.glmm("y ~ x + usage + (1 | group)", book, "binomial", weights="weight")
    yield "premiums", fit.premiums(alpha=0.05), by_level(book)
    order = np.argsort(fit.random_effects["group"].to_numpy()[:, 0])[::-1]
    yield "the plot of the effects", drawn(jc.plots.effects(fit)), effects[order]


def linear(rng):
    book = rows(rng, 12)
    book["y"] = book.eta + rng.normal(size=12)[book.group] + rng.normal(size=len(book))
    fit = jc.glmm("y ~ x + usage + (1 | group)", book, "normal")
    yield from coefficients(fit, "wald", "satterthwaite")
    yield from spreads(fit, {"group: Intercept": 1.0, "scale": 1.0})


def slopes(rng):
    book, effects = rows(rng, 30, 8), correlated(rng, [[0.25, 0.05], [0.05, 0.09]], 30)
    book["truth"] = np.exp(1 + book.eta + effects[book.group, 0] + effects[book.group, 1] * book.x)
    book["y"] = rng.poisson(book.truth)
    fit = jc.glmm("y ~ x + usage + (1 + x | group)", book, "poisson")
    yield "premiums", fit.premiums(alpha=0.05), by_level(book)
    yield from coefficients(fit, "wald")
    truths = {"group: x": 0.09, "group: correlation of Intercept and x": 1 / 3}
    yield from spreads(fit, truths)


def ar1(rng, family):
    """Seven years, of which the last is not fitted. The normal's noise is small."""
    book, years = rows(rng, 30, 7), np.arange(7)
    effects = correlated(rng, 0.3 * 0.7 ** abs(years[:, None] - years), 30).ravel()
    book["truth"] = np.exp(1 + book.eta + effects) if family == "poisson" else book.eta + effects
    book["y"] = rng.poisson(book.truth) if family == "poisson" else rng.normal(book.truth, 0.2)
    fit = jc.glmm("y ~ x + usage + ar1(year | group)", book[book.year < 6], family)
    table = fit.get_prediction(book)
    yield "fitted years", table[book.year < 6], book.truth[book.year < 6]
    yield "next year", table[book.year == 6], book.truth[book.year == 6]
    yield from coefficients(fit, "wald")
    if family == "poisson":
        yield from spreads(fit, {"group: variance": 0.3, "group: rho": 0.7})


def smooth(rng):
    book = rows(rng, 40, 10).assign(age=lambda book: 18 + book.group)
    curve = np.exp(-np.arange(40) / 8) + (np.arange(40) / 40) ** 2 / 2
    book["truth"] = np.exp(book.eta + curve[book.group])
    fit = jc.glmm("y ~ x + usage + s(age)", book.assign(y=rng.poisson(book.truth)), "poisson")
    yield "get_prediction", fit.get_prediction(), book.truth
    table = jc.tariff(fit, base={"age": 38}).table("age").drop(38)
    yield "tariff", table, np.exp(curve[table.index.astype(int) - 18] - curve[20])
    band = jc.plots.smooths(fit).axes[0].collections[0].get_paths()[0].vertices
    ends = pd.DataFrame(band).groupby(0)[1].agg(["min", "max"])
    yield (
        "the plot's band",
        ends,
        np.exp(np.interp(ends.index - 18, range(40), curve) - curve.mean()),
    )


def spatial(rng, term, count):
    """Of the places, the last fifth are not fitted."""
    places, known = rng.uniform(0, 10, (count, 2)), count * 4 // 5
    gaps = np.linalg.norm(places[:, None] - places, axis=2)
    book = pd.DataFrame(places, columns=["east", "north"]).assign(years=10.0)
    book["truth"] = 10 * np.exp(correlated(rng, 0.3 * np.exp(-gaps / 1.5))[0])
    book["y"] = rng.poisson(book.truth)
    fit = jc.glmm(f"y ~ {term}", book[:known], "poisson", exposure="years")
    table = fit.get_prediction(book)
    yield "fitted places", table[:known], book.truth[:known]
    yield "new places", table[known:], book.truth[known:]
    relativities = jc.tariff(fit).table("east, north")
    truth = book.truth[:known].sort_index(key=lambda row: book.east[row]).to_numpy()
    base = (relativities.lower == relativities.upper).to_numpy()
    yield "tariff", relativities[~base], truth[~base] / truth[base]
    if "k=" not in term:
        name = "spatial(east, north)"
        for method in ("wald", "profile")[: 1 + ("neighbours" in term)]:
            yield from spreads(fit, {f"{name}: variance": 0.3, f"{name}: range": 1.5}, method)


def graph(rng):
    """Areas on a grid of 10 by 10, of which a tenth are not fitted."""
    grid = np.arange(100).reshape(10, 10)
    pairs = np.hstack([[side[:-1].ravel(), side[1:].ravel()] for side in (grid, grid.T)])
    steps = np.eye(100)[pairs[0]] - np.eye(100)[pairs[1]]
    effects = np.linalg.pinv(steps) @ rng.normal(0, 0.5, len(steps))
    book = pd.DataFrame({"area": grid.ravel(), "truth": 10 * np.exp(effects), "years": 10.0})
    book["y"], known = rng.poisson(book.truth), rng.permutation(100) < 90
    formula, borders = 'y ~ mrf(area, using="grid")', {"grid": pd.DataFrame(pairs.T)}
    fit = jc.glmm(formula, book[known], "poisson", exposure="years", correlations=borders)
    table = fit.get_prediction(book)
    yield "fitted areas", table[known], book.truth[known]
    yield "areas without rows", table[~known], book.truth[~known]
    yield from spreads(fit, {"mrf(area): variance": 0.25})


def penalised(rng):
    """Six ages, of which the last four have one rate, so that the constraint binds."""
    book = rows(rng, 150).assign(age=lambda book: book.group % 6)
    book["truth"] = np.exp(book.eta + np.array([0.5, 0.2, 0, 0, 0, 0])[book.age])
    book["y"] = rng.poisson(book.truth)
    fit = jc.glm("y ~ x + usage + C(age)", book, "poisson", constraints={"age": "decreasing"})
    yield "constrained, premiums", fit.premiums("age", alpha=0.05), by_level(book, "age")
    for name, table, truth in coefficients(fit, "wald"):
        yield f"constrained, {name}", table, truth
    for name, table, truth in coefficients(
        jc.glm("y ~ x + usage + fused(age)", book, "poisson"), "wald"
    ):
        yield f"fused, other {name}", table, truth


def validation(rng, claims, amounts):
    """A new book with about so many `claims`, which are counted or have skewed amounts."""
    book = rows(rng, 500).assign(region=lambda book: book.group % 20)
    book["truth"] = np.exp(book.eta) * claims / 2300
    counts = rng.poisson(book.truth, (2, len(book)))
    old, new = (book.assign(y=rng.gamma(n, 1) if amounts else n) for n in counts)
    fit = jc.glm("y ~ x + usage", old, "quasi_poisson")
    check, exact = jc.validate(fit, new), jc.validate(fit, new, observed="truth")
    yield "lift", drawn(jc.plots.lift(check)), exact.lift.observed
    by_region = jc.plots.actual_expected(check, "region")
    yield "actual by region", drawn(by_region), exact.by("region").observed


def zeros(rng):
    book = rows(rng, 30, 10)
    mean, zero = np.exp(1 + book.eta + rng.normal(0, 0.5, 30)[book.group]), expit(book.x / 2 - 1)
    book = book.assign(truth=(1 - zero) * mean, y=rng.poisson(mean) * (rng.random(300) > zero))
    family, formulas = "zero_inflated(poisson)", {"zero": "~ x"}
    fit = jc.glmm("y ~ x + usage + (1 | group)", book, family, formulas=formulas)
    yield "premiums", fit.premiums(alpha=0.05), by_level(book)
    yield from coefficients(fit, "wald")
    part = fit.parts["zero"]
    ends = pd.DataFrame({side: part.params + 1.96 * side * part.bse for side in (-1, 1)})
    yield "coefficients of zero", ends, [-1, 0.5]


def hurdle(rng):
    book = rows(rng, 75)
    book["truth"] = 0.6 * np.exp(book.eta)
    book["y"] = rng.gamma(2, np.exp(book.eta) / 2) * (rng.random(300) > 0.4)
    fit = jc.glm("y ~ x + usage", book, "hurdle(gamma)")
    yield "get_prediction", fit.get_prediction(), book.truth


def moments(rng):
    book, multipliers = rows(rng, 50, 10), rng.gamma(5, 0.2, 50)
    book["y"] = rng.gamma(2, np.exp(book.eta) * multipliers[book.group] / 2)
    fit = jc.hglm("y ~ x + usage + (1 | group)", book, "gamma", method="moments")
    yield from coefficients(fit, "wald")
    table = jc.tariff(fit, base={"group": "(new)"}).table("group")
    yield "tariff, groups", table[:50], multipliers


def bootstrap(rng):
    book = rows(rng, 50)
    book["truth"] = np.exp(book.eta) * rng.gamma(1 / 0.3, 0.3, 50)[book.group]
    fit = jc.hglm("y ~ x + usage + (1 | group)", book.assign(y=rng.poisson(book.truth)), "poisson")
    boot = fit.bootstrap(79, seed=int(rng.integers(2**31)))
    yield "premiums", boot.premiums(), by_level(book)
    yield "coefficients", boot.conf_int().loc[list(COEFFICIENTS)], list(COEFFICIENTS.values())
    yield "variance", boot.variance_intervals(), 0.3


def buhlmann_straub(rng, groups):
    """Skewed ratios, and groups of unequal size, of which the median has z = 0.5."""
    book = rows(rng, groups)
    book["weight"] = rng.lognormal(0, 0.7, groups)[book.group]
    book["truth"] = rng.gamma(25, 4, groups)[book.group]
    book["y"] = rng.gamma(book.weight * 6.5, book.truth / (book.weight * 6.5))
    fit = jc.buhlmann_straub(book, ratio="y", group="group", weights="weight")
    yield "premiums", fit.premiums(alpha=0.05), by_level(book)


def jewell(rng):
    book = rows(rng, 40).assign(sector=lambda book: book.group // 5)
    book["truth"] = 100 + rng.normal(0, 8, 8)[book.sector] + rng.normal(0, 8, 40)[book.group]
    fit = jc.jewell(
        book.assign(y=rng.normal(book.truth, 15)), ratio="y", levels=["sector", "group"]
    )
    yield "premiums", fit.premiums(alpha=0.05), by_level(book)


def hachemeister(rng):
    book, lines = rows(rng, 20, 8), rng.normal([100, 2], [8, 1], (20, 2))
    book["truth"] = lines[book.group, 0] + lines[book.group, 1] * book.year
    fit = jc.hachemeister("y ~ year", book.assign(y=rng.normal(book.truth, 10)), group="group")
    yield "premiums", fit.premiums(alpha=0.05), by_level(book)


def clusters(rng):
    book, betas = rows(rng, 30, 60), rng.normal([0.5, SLOPE], [0.3, 0.15], (30, 2))
    book["y"] = rng.poisson(np.exp(betas[book.group, 0] + betas[book.group, 1] * book.x))
    yield "cglm", jc.cglm("y ~ x", book, "poisson", cluster="group").conf_int(), betas.ravel()
    combined = jc.combine(rng.normal(betas, 0.15), 0.15**2 * np.eye(2))
    yield "combine", combined.conf_int(), betas.ravel()


def bayes(rng):
    means = rng.gamma(3, 0.1, 200)
    posterior = jc.bayes.PoissonGamma(3, 10).posterior(rng.poisson(5 * means) / 5, 5)
    yield "posterior", pd.DataFrame(np.transpose(posterior.interval(0.95))), means


def graduation(rng):
    age = np.arange(18, 49)
    truth = 0.1 + 0.3 * np.exp((18 - age) / 5)
    book = {"age": age, "years": 800, "claims": rng.poisson(800 * truth)}
    yield "rates", jc.graduate(book, response="claims", over="age", exposure="years").table, truth


def persistency(rng):
    offer = rng.uniform(500, 650, 1000)
    book = {"left": rng.random(1000) > 0.85 * np.exp(-0.004 * (offer - 500)), "offer": offer}
    fit = jc.persistency_fit(book | {"last": 500.0}, lapse="left", price="offer", anchor="last")
    yield "parameters", fit.conf_int(), [0.85, 0.004]


# With the number of books. Where a book has many intervals, their share varies less.
MODELS = {
    "glm": (glm, 200),
    "poisson_gamma_15": (partial(poisson_gamma, groups=15), 200),
    "poisson_gamma_50": (partial(poisson_gamma, groups=50), 150),
    "binomial": (binomial, 60),
    "linear": (linear, 400),
    "slopes": (slopes, 120),
    "ar1_poisson": (partial(ar1, family="poisson"), 120),
    "ar1_normal": (partial(ar1, family="normal"), 160),
    "smooth": (smooth, 80),
    "map": (partial(spatial, term="spatial(east, north)", count=100), 200),
    "reduced_map": (partial(spatial, term="spatial(east, north, k=40)", count=250), 50),
    "sparse_map": (partial(spatial, term="spatial(east, north, neighbours=8)", count=250), 80),
    "graph": (graph, 150),
    "penalised": (penalised, 200),
    "validation_counts": (partial(validation, claims=60, amounts=False), 100),
    "validation_amounts": (partial(validation, claims=200, amounts=True), 100),
    "zeros": (zeros, 80),
    "hurdle": (hurdle, 200),
    "moments": (moments, 100),
    "bootstrap": (bootstrap, 100),
    "buhlmann_straub_15": (partial(buhlmann_straub, groups=15), 300),
    "buhlmann_straub_50": (partial(buhlmann_straub, groups=50), 100),
    "jewell": (jewell, 50),
    "hachemeister": (hachemeister, 50),
    "clusters": (clusters, 100),
    "bayes": (bayes, 20),
    "graduation": (graduation, 60),
    "persistency": (persistency, 200),
}


def coverage(model, books, rng):
    """By interval: the share held, its standard error, and the share with the truth below."""
    shares = defaultdict(list)
    for _ in range(books):
        for name, table, truth in model(rng):
            ends = table[["lower", "upper"]] if "lower" in table else table
            (lower, upper), truth = ends.to_numpy(float).T, np.asarray(truth, float)
            shares[name].append(
                [np.mean((lower <= truth) & (truth <= upper)), np.mean(truth < lower)]
            )
    for name, each in shares.items():
        held, below = 100 * np.transpose(each)
        yield name, held.mean(), held.std() / len(held) ** 0.5, below.mean()


def main(count=None, names=()):
    warnings.simplefilter("ignore", jc.JaxcredWarning)
    for name in names or MODELS:
        model, books = MODELS[name][0], count or MODELS[name][1]
        for interval, held, error, below in coverage(model, books, np.random.default_rng(books)):
            verdict = "" if LEAST <= held <= MOST else f"; NOT WITHIN {LEAST}% TO {MOST}%"
            print(
                f"{name}, {books} books, {interval}: held {held:.1f}% ± {error:.1f}, "
                f"truth below {below:.1f}%{verdict}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), names=sys.argv[2:])
