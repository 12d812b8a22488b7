"""`jaxcred.price` on a table of renewals, and within bounds."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import poisson
from scipy import optimize, special, stats

import jaxcred as jc
from jaxcred import bayes, persistency
from jaxcred.cli import run

KEEP = persistency.Logistic(0.85, 4.0, relative=True)
COLUMNS = {"cost": "pure", "current": "last", "market": "market"}


def renewals(size=200):
    rng = np.random.default_rng(1)
    pure = rng.gamma(8, 40, size)
    last, market, offer = pure * rng.lognormal(0.15, 0.12, (3, size))
    left = rng.random(size) > special.expit(special.logit(0.85) - 4 * (offer / market - 1))
    columns = {"pure": pure, "last": last, "market": market, "offer": offer, "left": left}
    return pd.DataFrame(columns, np.arange(size) + 100)


def constrained_gain(table, base, sensitivity, business, columns=COLUMNS):
    """SciPy's optimum over the changes."""
    cost, current, market = (table[name].to_numpy() for name in columns.values())

    def stays(change):
        gap = current * (1 + change) / market - 1
        share = special.expit(special.logit(base) - sensitivity * gap)
        return share, -sensitivity * current / market * share * (1 - share)

    def loss(change):
        (share, slope), margin = stays(change), current * (1 + change) - cost
        return -share @ margin / cost.mean(), -(slope * margin + share * current) / cost.mean()

    target = {"type": "ineq", "fun": lambda x: np.sum(stays(x)[0] - business)}
    best = optimize.minimize(
        loss,
        np.zeros(len(table)),
        jac=True,
        method="SLSQP",
        bounds=[(-0.1, 0.15)] * len(table),
        constraints=target | {"jac": lambda x: stays(x)[1]},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    return -best.fun * cost.mean()


@pytest.mark.filterwarnings("ignore:.*gap outside")
def test_real_renewals_at_todays_retention(real):
    table = real("renewal_lapses.csv.gz")
    named = {"lapse": "lapse", "price": "prem_final", "anchor": "prem_market"}
    keep = jc.persistency_fit(table, **named, form="logistic", relative=True)
    today, sample = 1 - table["lapse"].mean(), table.sample(200, random_state=0)
    columns = {"cost": "prem_pure", "current": "prem_last"}
    for rows in (table, sample):
        prices = jc.price(rows, keep, **columns, change=(-0.1, 0.15), min_business=today)
        assert prices["price"].between(0.9 * rows["prem_last"], 1.15 * rows["prem_last"]).all()
        assert prices["retention"].mean() == pytest.approx(today, rel=1e-12)
    peer = constrained_gain(sample, *keep.params, today, columns | {"market": "prem_market"})
    assert prices.attrs["gain"] == pytest.approx(peer, rel=1e-7)


def test_a_table_agrees_with_scipy_and_either_target_gives_it():
    table = renewals()
    prices = jc.price(table, KEEP, **COLUMNS, change=(-0.1, 0.15), min_business=0.84)
    assert prices.index.equals(table.index) and prices["change"].between(-0.1, 0.15).all()
    assert prices["gain"].sum() == pytest.approx(constrained_gain(table, 0.85, 4, 0.84), rel=1e-7)
    targets = {"volume_value": 1e4, "min_gain": prices.attrs["gain"]}
    same = jc.price(table.assign(top=0.15), KEEP, **COLUMNS, change=(-0.1, "top"), **targets)
    np.testing.assert_allclose(same["price"], prices["price"], rtol=1e-9)
    most = KEEP(0.9 * table["last"] / table["market"] - 1).mean()
    with pytest.raises(jc.JaxcredError, match=f"runs from 0.* up to about {str(most)[:6]}"):
        jc.price(table, KEEP, **COLUMNS, change=(-0.1, 0.15), min_business=0.95)


def test_one_cost_serves_every_row():
    prices = jc.price(renewals(), persistency.Exponential(0.9, 0.01), cost=300)
    np.testing.assert_allclose(prices["price"], np.full(200, 300 + 1 / 0.01))


def test_a_price_is_never_negative():
    keep = persistency.Logistic(0.85, 0.004)
    with pytest.warns(jc.JaxcredWarning, match="held at 0"):
        prices = jc.price(renewals(), keep, cost="pure", min_business=0.94)
    assert prices["price"].min() == 0 and prices.attrs["business"] == pytest.approx(0.94)


@pytest.mark.parametrize("saved", [False, True])
def test_an_estimate_keeps_its_anchor_and_its_range_of_gaps(saved):
    table = renewals(2000)
    named = {"lapse": "left", "price": "offer", "anchor": "market"}
    fit = jc.persistency_fit(table, **named, form="logistic", relative=True)
    if saved:  # by a release that did not store the anchor's name
        state = fit.state()
        del state["settings"]["anchor"]
        fit = jc.PersistencyResult.from_state(state)
    with pytest.warns(jc.JaxcredWarning, match="gap outside") as caught:
        prices = jc.price(table, fit, cost="pure", volume_value=-150)
    gaps, seen = prices["price"] / table["market"], table["offer"] / table["market"]
    count = (~gaps.between(seen.min(), seen.max())).sum()
    assert 0 < count < 2000 and str(caught[0].message).startswith(f"{count:,} of 2,000")
    np.testing.assert_allclose(prices["retention"], fit.keep(gaps - 1), rtol=1e-5)
    with pytest.raises(jc.JaxcredError, match="gap to 'market'"):
        jc.price(table.drop(columns="market"), fit.keep, cost="pure")


@pytest.mark.slow
def test_a_fits_groups_take_bounds_and_say_when_they_lack_the_anchor():
    fit = jc.hglm("claims ~ (1 | region)", jc.datasets.motor(), "poisson", exposure="exposure")
    keep = persistency.Exponential(0.9, 0.004, 0.3)
    free = jc.price(fit, keep, severity=2000)["price"]
    held = jc.price(fit, keep, severity=2000, current=free.median(), change=(-0.02, 0.03))
    np.testing.assert_allclose(held["price"], free.clip(*free.median() * np.array([0.98, 1.03])))
    estimate = jc.persistency_fit(renewals(2000), lapse="left", price="offer", anchor="market")
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.price(fit, estimate.keep, severity=2000)
    assert "gap to 'market'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": None}, "cost="),
        ({"current": None}, "current="),
        ({"change": (0.1, -0.1)}, "least change first"),
        ({"change": (-10, 15)}, "not as percentages"),
        ({"cost": -5}, "cost is negative"),
        ({"change": 0.1}, r"as in \(-0.1, 0.15\)"),
        ({"cost": "gappy"}, "'gappy' is missing or infinite in row 100"),
        ({"current": "none"}, "not positive for rows 100"),
    ],
)
def test_bad_tables_are_refused(options, message):
    table = renewals().assign(gappy=lambda t: t["pure"].shift(), none=0)
    with pytest.raises(jc.JaxcredError, match=message):
        jc.price(table, KEEP, **COLUMNS | {"change": (-0.1, 0.15)} | options)


@pytest.mark.slow
def test_the_command_prices_a_table(tmp_path, capsys):
    table, book, output = renewals(2000), str(tmp_path / "book.csv"), str(tmp_path / "prices.csv")
    table.to_csv(book, index_label="policy")
    named = {"lapse": "left", "price": "offer", "anchor": "market"}
    keep = jc.persistency_fit(table, **named, form="logistic", relative=True)
    keep.save(tmp_path / "keep.fit")
    prices = jc.price(table, keep, **COLUMNS, change=(-0.1, 0.5), min_business=0.6)
    start = ["price", book, "--cost", "pure", "--current", "last", "--change", "-0.1", "0.5"]
    start += ["--min-business", "0.6", "--output", output]
    shape = ["--market", "market", "--form", "logistic", "--relative"]
    base, sensitivity = map(str, keep.params)
    for who in (
        ["--persistency", str(tmp_path / "keep.fit")],
        [*shape, "--lapse", "left", "--offered", "offer"],
        [*shape, "--base", base, "--sensitivity", sensitivity],
    ):
        assert run([*start, *who]) == 0
        written = pd.read_csv(output, index_col="policy")
        np.testing.assert_allclose(written["price"], prices["price"][written.index])
    assert run([*start, *who, "--lapse", "left"]) == run(start) == 1
    assert "Give --sensitivity" in capsys.readouterr().err


def with_zeros(y, mean, weight):
    counted = np.log(0.7) + poisson.logpmf(y, mean / 0.7)
    return weight * jnp.where(y == 0, jnp.logaddexp(np.log(0.3), counted), counted)


@pytest.mark.slow
def test_a_density_of_whole_counts_refuses_a_fractional_mean():
    model = bayes.Model(jc.Family(with_zeros), lambda mean: -mean)
    with pytest.raises(ValueError, match="only whole counts"):
        model.posterior(1.5, 2)


@pytest.mark.slow
def test_such_a_familys_groups_are_priced_by_their_own_rows():
    rng, g = np.random.default_rng(0), np.arange(120) % 30
    x = rng.normal(size=120)
    y = rng.poisson(np.exp(0.7 * rng.normal(size=30)[g] + 0.5 * x) / 0.7) * (rng.random(120) > 0.3)
    family = jc.Family(with_zeros, variance=lambda mean, weight: mean * (1 + mean * 3 / 7) / weight)
    fit = jc.glmm("y ~ x + (1 | g)", {"y": y, "g": g, "x": x}, family)
    prices = jc.price(fit, persistency.Linear(0.9, 0.05))["price"]

    effects = np.linspace(-8, 8, 1601)[:, None] * fit.cov_re["g"].iloc[0, 0] ** 0.5
    means = np.exp(fit.params["Intercept"] + fit.params["x"] * x + effects)
    rows = np.log(0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, means / 0.7) + 1e-300)
    posterior = special.softmax(
        rows.reshape(-1, 4, 30).sum(axis=1) - np.linspace(-8, 8, 1601)[:, None] ** 2 / 2, axis=0
    )
    cost = np.sum(posterior * means.reshape(-1, 4, 30).mean(axis=1), axis=0)
    np.testing.assert_allclose(prices - 1 / (2 * 0.05), cost, rtol=1e-4)


def test_bounds_that_look_like_factors_get_a_warning_and_still_hold(tmp_path, capsys):
    table = renewals()
    with pytest.warns(jc.JaxcredWarning) as caught:
        priced = jc.price(table, KEEP, **COLUMNS, change=(0.95, 1.1))
    assert "rise by at least 95%" in str(caught[0].message)
    assert priced["change"].between(0.95, 1.1).all()
    jc.write_table(table, path := tmp_path / "renewals.csv")
    assert run(["compare", "offer", "last", str(path), "--cap", "0.9", "1.15"]) == 1
    assert "not factors" in capsys.readouterr().err
