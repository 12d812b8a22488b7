import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcred as jc
from jaxcred.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    g, year = np.divmod(np.arange(120), 5)
    rows = pd.DataFrame({"outer": g // 4, "g": g, "year": year, "w": rng.uniform(1, 5, 120)})
    means = rng.normal(0, 1.5, 6)[g // 4] + rng.normal(size=24)[g]
    return rows.assign(y=rng.normal(means + year * rng.normal(0, 0.4, 24)[g], 2 / rows.w**0.5))


def chances(book, effects, target, ends, grid):
    """The posterior chance below each end, by dense algebra over a grid of sd ratios."""
    rows, logs, found = np.column_stack([np.ones(len(book)), *effects]), [], []
    gram, score = rows.T * book.w.to_numpy() @ rows, rows.T @ (book.w * book.y)
    for sds in grid:
        prior = np.repeat(np.power(sds, -2.0), [Z.shape[1] for Z in effects])
        cov = np.linalg.inv(gram + np.diag([0, *prior]))
        left, freedom = book.w @ book.y**2 - score @ cov @ score, len(book) - 1
        logs.append(np.linalg.slogdet(cov)[1] + np.log(prior).sum() - freedom * np.log(left))
        scale = np.sqrt((target @ cov * target).sum(axis=1) * left / freedom)
        found.append((ends.T - target @ cov @ score) / scale)
    weights = np.exp((np.array(logs) - max(logs)) / 2)
    return np.average(stats.t.cdf(found, freedom), axis=0, weights=weights)


def test_buhlmann_straub_is_the_exact_posterior(book):
    fit = jc.buhlmann_straub(book, ratio="y", group="g", weights="w")
    table = fit.premiums(alpha=0.1)
    pd.testing.assert_frame_equal(table.drop(columns=ENDS), fit.premiums())
    target, grid = np.column_stack([np.ones(24), np.eye(24)]), np.arange(0.02, 3, 0.04)[:, None]
    found = chances(book, [np.eye(24)[book.g]], target, table[ENDS].to_numpy(), grid)
    np.testing.assert_allclose(found.T, [[0.05, 0.95]] * 24, atol=2e-4)


@pytest.mark.parametrize("level", ["outer", "g"])
def test_jewell_is_close_to_the_exact_posterior(book, level):
    table = jc.jewell(book, ratio="y", levels=["outer", "g"], weights="w").premiums(level, 0.1)
    target = np.column_stack(
        [np.ones(24), np.eye(6)[np.arange(24) // 4], np.eye(24) * (level == "g")]
    )
    target = target if level == "g" else target[::4]
    grid = [(a, b) for a in np.arange(0.05, 4, 0.1) for b in np.arange(0.05, 1.5, 0.1)]
    effects = [np.eye(6)[book.outer], np.eye(24)[book.g]]
    found = chances(book, effects, target, table[ENDS].to_numpy(), grid)
    np.testing.assert_allclose(found.T, [[0.05, 0.95]] * len(table), atol=0.01)


def test_hachemeister_without_a_trend_is_buhlmann_straub(book):
    flat = jc.hachemeister("y ~ 1", book, group="g", weights="w").premiums(alpha=0.1)
    same = jc.buhlmann_straub(book, ratio="y", group="g", weights="w").premiums(alpha=0.1)
    np.testing.assert_allclose(flat[ENDS], same[ENDS], atol=2e-3)


def test_hachemeisters_trend_is_close_to_the_exact_posterior(book):
    fit = jc.hachemeister("y ~ year", book, group="g", weights="w")
    ends = fit.premiums(alpha=0.1, at={"year": 5})[ENDS].to_numpy()
    # The flat prior is on the Cholesky factor, with time measured from its mean.
    time, own = np.append(book.year, 5) - np.average(book.year, weights=book.w), np.eye(24)
    fixed, last = np.column_stack([np.ones(120), time[:-1]]), np.array([1, time[-1]])
    groups, logs, found = own[book.g], [], []
    for a, b, c in np.mgrid[0.2:1.6:0.16, -0.2:0.3:0.06, 0.02:0.36:0.05].reshape(3, -1).T:
        root = np.array([[a, 0], [b, c]])
        rows = np.hstack([fixed, *(groups * z[:, None] for z in (fixed @ root).T)])
        target = np.hstack([np.tile(last, (24, 1)), *(own * z for z in last @ root)])
        cov = np.linalg.inv(rows.T * book.w.to_numpy() @ rows + np.diag([0, 0, *[1] * 48]))
        score = rows.T @ (book.w.to_numpy() * book.y.to_numpy())
        left = book.w.to_numpy() @ book.y.to_numpy() ** 2 - score @ cov @ score
        logs.append(np.linalg.slogdet(cov)[1] - 118 * np.log(left))
        scale = np.sqrt((target @ cov * target).sum(axis=1) * left / 118)
        found.append((ends.T - target @ cov @ score) / scale)
    weights = np.exp((np.array(logs) - max(logs)) / 2)
    below = np.average(stats.t.cdf(found, 118), axis=0, weights=weights)
    np.testing.assert_allclose(below.T, [[0.05, 0.95]] * 24, atol=0.01)


def test_a_variance_of_zero_still_gives_positive_wide_intervals():
    same = pd.DataFrame({"g": np.repeat(np.arange(6), 4), "y": [0, 0, 0, 9.0] * 6})
    table = jc.buhlmann_straub(same, ratio="y", group="g").premiums(alpha=0.05)
    assert (table.z == 0).all() and (table.lower > 0).all()
    assert (table.upper > table.premium + 2.5 * table.mse**0.5).all()


def test_rate_writes_the_intervals(book, tmp_path):
    book.to_csv(tmp_path / "book.csv", index=False)
    model = ["--model", "buhlmann-straub", "--formula", "y ~ (1 | g)", "--weights", "w"]
    output = tmp_path / "rates.csv"
    assert not run(
        ["rate", str(tmp_path / "book.csv"), *model, "--alpha", "0.1", "--output", str(output)]
    )
    table = jc.buhlmann_straub(book, ratio="y", group="g", weights="w").premiums(alpha=0.1)
    np.testing.assert_allclose(pd.read_csv(output)[ENDS], table[ENDS], rtol=1e-9)
