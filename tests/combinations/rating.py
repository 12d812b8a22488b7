"""Premiums, and all that is made of them."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import jaxcred as jc

from .books import YEARS, new_policies
from .case import use
from .estimates import SCALE, Z95, moment_multipliers
from .reference import Reference
from .terms import codes

EXACT = 2e-5


def reference_means(case, seen=None, new=None, without=(), at_modes=False):
    """The expected response of the rows `seen`, by default the fitted ones, and then of `new`."""
    if new is not None and seen is None:
        seen = case.book
    if case.has("moments"):
        general = None if seen is None else moment_multipliers(case)[2]
        return np.multiply(*moment_multipliers(case, seen, without, new, general)[:2])
    posterior = case.posterior
    if seen is not None:
        posterior = Reference(case, seen, new).posterior(case.estimates)
    return posterior.at_modes() if at_modes else posterior.means(without)


def groups_of(case):
    """The factors that a new book would draw anew."""
    return [k for k, each in enumerate(case.effects) if not each.stays]


def parts_of(case, k):
    whole = case.effects[k].whole
    return [j for j, each in enumerate(case.effects) if j == k or (whole and each.whole == whole)]


def by_level(case, rows, by):
    """A matrix from the rows' responses to each level's rate, and the levels' weights."""
    exposure, weights = case.sizes(rows)
    level = pd.get_dummies(rows.groupby(list(by)).ngroup()).to_numpy(float)
    total = exposure * weights @ level
    return weights[:, None] * level / total, total


def credibility(case, k, prior):
    """The share of a level's variance that the data remove."""
    each, posterior, model = case.effects[k], case.posterior, case.reference
    place = np.r_[tuple(posterior.places[j] for j in parts_of(case, k))]
    level = codes(case.book, each.by)[0]
    Z = posterior.Z[0][:, place]
    if not Z.any():
        return 0
    if each.kind == "field":
        after, before = (Z @ posterior.covariance[np.ix_(place, place)] * Z), Z**2
        left = np.divide(
            after.sum(axis=1), before.sum(axis=1), np.ones(len(Z)), where=Z.any(axis=1)
        )
        return 1 - np.bincount(level, left) / np.bincount(level)
    if case.has("moments"):
        information = 1 / moment_multipliers(case)[3]
    elif case.family.variance is None or case.part:
        information = abs(posterior.partial(0, 0))
    else:
        information = model.fisher_weights(case.estimates, [model.link(prior / model.exposure)])
    shares = []
    for rows in np.eye(level.max() + 1, dtype=bool)[level].T:
        own = Z[rows][:, Z[rows].any(axis=0)]
        average = information[rows] @ own
        precision = np.eye(len(average)) + own.T * information[rows] @ own
        shares.append(1 - average @ np.linalg.solve(precision, average) / (average @ average))
    return shares


@use
def premiums(case, _):
    fit, book, means = case.fit, case.book, reference_means(case)
    assert_allclose(case.means, means, EXACT)
    assert_allclose(fit.predict(book), means, EXACT)
    assert_allclose(fit.predict(random="mode"), reference_means(case, at_modes=True), EXACT)
    assert_allclose(
        fit.predict(random="none"), reference_means(case, without=groups_of(case)), EXACT
    )
    weights = case.sizes(book)[1]
    assert abs(weights @ means / (weights @ book.y) - 1) < 0.06 or case.says("out_of_balance")
    factors = [(k, each) for k, each in enumerate(case.effects) if not each.predictor]
    for k, each in factors or [(None, None)]:
        table = fit.premiums(each.name if each else "usage")
        average, weight = by_level(case, book, each.by if each else ["usage"])
        prior = reference_means(case, without=parts_of(case, k)) if each else means
        expected = np.column_stack([weight, *np.array([book.y, prior, means]) @ average])
        assert_allclose(table[["weight", "observed", "prior", "premium"]], expected, EXACT)
        assert table.z.between(0, 1).all()
        is_outer = case.has("moments") and k  # Jewell's z weighs the groups, and not the rows
        if not (case.has("detail") or is_outer):
            assert_allclose(table.z, credibility(case, k, prior) if each else 0, atol=EXACT)


@use
def new_rows(case, _):
    """A later year, and new groups, places, areas and ages."""
    new, count = new_policies(case.book), len(case.book)
    # A reduced map adds its own allowance for the land between its centres.
    tolerance = 0.05 if case.has("detail") else EXACT
    for random, given in {
        "mean": {},
        "mode": {"at_modes": True},
        "none": {"without": groups_of(case)},
    }.items():
        expected = reference_means(case, new=new, **given)[count:]
        assert_allclose(case.fit.predict(new.drop(columns="y"), random), expected, tolerance)


def true_mean_draws(case):
    """Draws of every row's true mean, with their chances, under flat priors on β and each sd.

    Quasi-random points give the sds. At each, normal points around the mode of β and the effects
    are weighed by the h-likelihood. The other parameters stay at their estimates.
    """
    model, point = case.reference, case.estimates
    keys = [(each.name, "sd") for each in case.effects]
    keys += [(each.name, "sd_slope") for each in case.effects if "sd_slope" in each.truth]
    centre = np.array([point[key] for key in keys])
    reach = [0.03 + 0.3 * sd + 0.05 * (sd < 0.15) for sd in centre]
    proposal = stats.t(3, centre, reach)
    below = proposal.cdf(0)
    shares = stats.qmc.Sobol(len(keys), seed=0).random(32 * len(keys))
    rng, draws, logs = case.rng(1), [], []
    for sds in proposal.ppf(below + (0.998 - below) * shares):
        posterior = model.posterior(point | dict(zip(keys, sds, strict=True)), joint=True)
        noise = rng.normal(size=(96, len(posterior.mode)))
        noise = np.vstack([noise, -noise])
        u = posterior.skewed_mean + np.linalg.solve(posterior.root.T, noise.T).T
        draws.append(model.expected(point, posterior.etas(u)))
        weights = posterior.h(u) + (noise**2).sum(axis=1) / 2
        logs.append(weights - np.log(np.diag(posterior.root)).sum() - proposal.logpdf(sds).sum())
    chances = np.exp(np.concatenate(logs) - np.max(logs))
    return np.vstack(draws), chances / chances.sum()


def check_ends(case, table, draws, chances):
    order = np.argsort(draws, axis=0)
    levels = chances[order].cumsum(axis=0)
    columns = np.arange(draws.shape[1])
    ends = [
        draws[order[(levels < share).sum(axis=0), columns], columns] for share in (0.025, 0.975)
    ]
    width = ends[1] - ends[0]
    ratio = np.median((table.upper - table.lower) / width)
    if case.has("detail"):  # its intervals add what the centres cannot show
        assert 0.93 < ratio < 3
        return
    assert 0.93 < ratio < 1.09
    misses = (table[["lower", "upper"]].to_numpy().T - ends) / width
    assert abs(np.median(misses, axis=1)).max() < 0.06 and abs(misses).max() < 0.25


@use
def intervals(case, _):
    fit, book = case.fit, case.book
    table = fit.premiums(case.effects[0].name if case.effects else "usage", alpha=0.05)
    rows = fit.get_prediction(book[:24])
    assert (table.lower < table.premium).all() and (table.premium < table.upper).all()
    assert_allclose(rows["mean"], case.means[:24], 1e-6)
    if case.option.penalty or (case.part and case.has("zeros")):  # the reference would move more
        assert (table.upper < 4 * table.premium).all() and (table.lower > table.premium / 4).all()
    elif case.has("glm"):
        X, model = case.reference.X[0][:24], case.reference
        margin = Z95 * np.sqrt((X @ fit.cov_params().to_numpy() * X).sum(axis=1))
        if not case.has("zeros"):
            eta = model.fixed(case.estimates)[0, :24] + [[-1], [1]] * margin
            assert_allclose(
                rows[["lower", "upper"]].T, model.exposure[:24] * model.inverse(eta), 1e-6
            )
        keys, rng = model.keys[0], case.rng(1)
        etas = model.fixed(case.estimates)[:, None] + np.zeros((4000, 1))
        etas[0] += rng.multivariate_normal([0] * len(keys), fit.cov_params(), 4000) @ model.X[0].T
        draws = model.expected(case.estimates, etas) @ by_level(case, book, ["usage"])[0]
        if not case.has("zeros"):
            check_ends(case, table, draws, np.full(4000, 1 / 4000))
    else:
        draws, chances = true_mean_draws(case)
        check_ends(case, table, draws @ by_level(case, book, case.effects[0].by)[0], chances)
        check_ends(case, rows, draws[:, :24], chances)


def reference_simulation(case, count):
    model, posterior, rng = case.reference, case.posterior, case.rng(2)
    u = rng.normal(size=(count, len(posterior.mode)))
    stays = np.zeros(len(posterior.mode), bool)
    for k, (each, place) in enumerate(zip(case.effects, posterior.places, strict=True)):
        if each.stays:
            stays[place], u[:, place] = True, posterior.skewed_mean[place]
        elif k in posterior.laws:
            law, precision, sd = posterior.laws[k]
            u[:, place] = law.draw(rng, precision, u[:, place].shape) / sd
    etas, Z = posterior.etas(u), posterior.Z[0] * stays
    extra = (Z @ posterior.covariance * Z).sum(axis=1) / 2 * case.has("log")
    mean = model.exposure * model.inverse(etas[0] + extra)
    point = case.estimates
    if (
        case.has("glm")
        and SCALE in point
        and "dispersion" not in case.fit.extra
        and case.has("pearson")
    ):
        point = point | {SCALE: np.log(case.fit.scale)}
    return case.family.draw(rng, mean, model.weights, **model.named(point, etas))


def check_simulation(case, drawn):
    """Statistics of the level, the noise and the groups' spread agree with the reference's."""
    book, ours = case.book, reference_simulation(case, 1000)
    centre, spread = ours.mean(axis=0), ours.std(axis=0)
    heavy = np.prod(case.sizes(book), axis=0) > np.median(np.prod(case.sizes(book), axis=0))
    subsets = np.array([book.x < 9, book.x > 0.3, book.age < 32, book.east > 5, heavy], float).T

    def statistics(y):
        gaps = (y - centre) / spread
        totals = [abs(gaps @ by_level(case, book, [by])[0]).mean(axis=1) for by in ("g", "place")]
        return np.column_stack(
            [gaps @ subsets, abs(gaps) @ subsets, (y == 0).mean(axis=1), *totals]
        )

    ours, theirs = statistics(ours), statistics(drawn)
    error = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    assert (abs(theirs.mean(axis=0) - ours.mean(axis=0)) <= 4.5 * error + 1e-3).all()


@use
def simulate(case, _):
    check_simulation(case, case.fit.simulate(384).to_numpy().T)


@use
def tariff(case, folder):
    fit, book, new = case.fit, case.book, new_policies(case.book)
    made = jc.tariff(fit, base={"usage": "private"})
    # The posterior means of several factors are no exact product.
    tolerance = 0.04 if case.has("several") else EXACT
    assert_allclose(rates := made.predict(book), reference_means(case), tolerance)
    assert_allclose(made.predict(new), fit.predict(new), tolerance + 0.02 * case.has("structured"))
    if not case.option.penalty:
        beta, margin = fit.params["usage[T.taxi]"], Z95 * fit.bse["usage[T.taxi]"]
        taxi = made.table("usage").loc["taxi", ["relativity", "lower", "upper"]].to_numpy(float)
        assert_allclose(taxi, np.exp([beta, beta - margin, beta + margin]), 1e-6)
    made.write(folder / "tariff.xlsx")
    back = jc.read_tariff(folder / "tariff.xlsx")
    assert_allclose(back.explain(book).prod(axis=1), rates, 1e-9)
    assert_allclose(jc.compare(back, fit, book).change, 0, atol=tolerance)


@use
def validate(case, _):
    book, means = case.book, reference_means(case)
    result, (exposure, weights) = jc.validate(case.fit, book), case.sizes(book)
    assert_allclose(result.balance, weights @ book.y / (weights @ means), EXACT)
    order = np.argsort(case.means.to_numpy() / exposure)
    size, claims = (np.append(0, (weights * v)[order].cumsum()) for v in (exposure, book.y.values))
    area = np.diff(size) @ (claims[1:] + claims[:-1]) / (size[-1] * claims[-1])
    assert_allclose(result.gini, 1 - area, atol=1e-6)
    assert 0 < result.deviance < np.inf


@use
def price(case, _):
    table = jc.price(case.fit, jc.persistency.Logistic(0.85, 0.004, 0.3), severity=100.0)
    expected = reference_means(case) @ by_level(case, case.book, case.effects[0].by)[0]
    assert_allclose(table.cost, 100 * expected, 0.03)
    assert np.isfinite(table.price).all() and (table.price > table.cost).all()


@use
def save(case, folder):
    fit, new = case.fit, new_policies(case.book)
    fit.save(folder / "fit")
    back = jc.load(folder / "fit")
    assert_allclose(back.predict(), reference_means(case), EXACT)
    assert_allclose(back.predict(new), fit.predict(new), 1e-9)
    pd.testing.assert_frame_equal(back.premiums(), fit.premiums(), rtol=1e-9)
    pd.testing.assert_frame_equal(back.cov_params(), fit.cov_params(), rtol=1e-9)
    assert back.notes == fit.notes and str(back.summary()) == str(fit.summary())


@use
def update(case, _):
    """A year with two new groups, in one step or two, and an account that ends at the premium."""
    new = case.book[case.book.year == 0].assign(year=YEARS, g=lambda rows: rows.g + 2)
    new = new.assign(region=new.g // 3, month=YEARS * new.g + YEARS).set_axis(new.index + 1000)
    later = case.fit.update(new)
    seen = pd.concat([case.book, new])
    assert_allclose(later.predict(), reference_means(case, seen), EXACT)
    assert_allclose(later.predict(random="mode"), reference_means(case, seen, at_modes=True), EXACT)
    assert_allclose(later.predict(), case.fit.update(new[:25]).update(new[25:]).predict(), 1e-6)
    assert later.params.equals(case.fit.params)
    assert_allclose(case.fit.predict(), case.means, 1e-12)


@use
def explain(case, _):
    """A line for each year, which is the premium without the group's later years."""
    book, table = case.book, case.fit.premiums()
    lines = case.fit.explain(table.index[2], period="year")
    assert_allclose(lines.iloc[-1][table.columns], table.iloc[2], 1e-6, 1e-9)
    if not case.has("structured"):  # a smooth's reference needs all the fitted rows
        seen = book[(book.g != 2) | (book.year == 0)]
        expected = reference_means(case, seen) @ by_level(case, seen, ["g"])[0]
        assert_allclose(lines.premium.iloc[0], expected[2], EXACT)


@use
def bonus_malus(case, _):
    """A claim never lowers the premium. For Poisson counts, Bayes's rule gives the table."""
    rate = case.book.y.mean()
    table = jc.bonus_malus(case.fit, rate, years=4, claims=3).loc[3:].to_numpy()
    assert (table[:, 0] <= 1 + 1e-6).all() and (table > 0).all()
    assert (np.diff(table) > -1e-6).all() or case.has("zeros")  # a zero may say less than a 1
    if case.choice.family == "poisson" and not case.has("moments"):
        posterior = case.posterior
        u = np.linspace(-25, 12, 400)[:, None] + 0 * posterior.mode
        risk = np.exp(posterior.Z[0, 0, 0] * u[:, 0])
        prior = np.exp(posterior.log_priors(u)[:, 0])
        risk /= prior @ risk / prior.sum()
        chances = prior * stats.poisson.pmf(np.arange(4)[:, None], 4 * rate * risk)
        assert_allclose(table[1], chances @ risk / chances.sum(axis=1), 1e-4)


@use
def interactions(case, _):
    """No book has one between usage and x."""
    table = jc.interactions(case.fit)
    pair = table[table["first"].isin(["x", "usage"]) & table["second"].isin(["x", "usage"])]
    assert np.isfinite(table.statistic).all() and 1e-4 < pair.pvalue.item() <= 1
