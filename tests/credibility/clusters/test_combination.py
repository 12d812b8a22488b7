import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from experiments.cglm_loop import credibility_formulas

NAMES, LABELS = ["level", "slope"], list("uvwxyz")


@pytest.fixture
def parts():
    rng = np.random.default_rng(0)
    roots = rng.normal(0, 0.3, (6, 2, 4))
    return rng.normal(size=(6, 2)) * [2, 0.2], roots @ roots.mT


@pytest.mark.parametrize(("psd", "collective"), [(True, "weighted"), (False, "plain")])
def test_agrees_with_the_formulas(parts, psd, collective):
    ours = jc.combine(*parts, psd=psd, collective=collective)
    expected = credibility_formulas(*parts, psd=psd, weighted=collective == "weighted")
    assert np.linalg.eigvalsh(ours.raw_between)[0] < 0
    np.testing.assert_allclose(ours.params, expected["beta"])
    np.testing.assert_allclose(ours.between, expected["between"])
    np.testing.assert_allclose(ours.credibility.loc[3], expected["credibility"][3])


def test_one_coefficient_with_equal_variances_is_buhlmann():
    means = pd.Series([1.0, 4.0, 7.0], list("abc"))
    for variances in ([3.0] * 3, 3.0, pd.Series(3.0, list("cba")), np.full((3, 1, 1), 3.0)):
        np.testing.assert_allclose(jc.combine(means, variances).params[0], [2, 4, 6])


def test_labels_decide_over_positions(parts, tmp_path):
    table = pd.DataFrame(parts[0], LABELS, NAMES)
    matrices = {
        label: pd.DataFrame(matrix, NAMES, NAMES).iloc[::-1, ::-1]
        for label, matrix in reversed(list(zip(LABELS, parts[1], strict=True)))
    }
    expected = credibility_formulas(*parts)["beta"]
    for estimates in (table, dict(table.iterrows())):
        for covariances in (matrices, pd.concat(matrices)):
            ours = jc.combine(estimates, covariances)
            pd.testing.assert_frame_equal(ours.params, pd.DataFrame(expected, LABELS, NAMES))
    ours.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").summary() == ours.summary()


def test_a_cluster_without_estimates_gets_the_collective(parts):
    estimates, covariances = parts
    estimates[0], covariances[0] = np.nan, np.nan
    with pytest.warns(jc.JaxcredWarning, match="no estimates for 0"):
        ours = jc.combine(estimates, covariances)
    expected = credibility_formulas(estimates[1:], covariances[1:])
    np.testing.assert_allclose(ours.params, [expected["collective"], *expected["beta"]])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 2], [2, 1]], "not positive semidefinite in row 2"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[-1, 0], [0, 1]], "negative variance"),
        ([[np.inf, 0], [0, 1]], "infinite"),
    ],
)
def test_a_bad_covariance_is_named(parts, matrix, message):
    parts[1][2] = matrix
    with pytest.raises(jc.JaxcredError, match=message):
        jc.combine(*parts)


def test_what_cannot_be_combined_says_why(parts):
    estimates, covariances = parts
    cases = {
        "at least two usable": (estimates[:1], covariances[:1]),
        "shape": (estimates, covariances[1:]),
        "no covariance .* 'u'": (pd.DataFrame(estimates, LABELS), {"v": covariances[0]}),
        "singular": (estimates * [1, 0], covariances * [[1, 0], [0, 0]]),
    }
    for message, arguments in cases.items():
        with pytest.raises(jc.JaxcredError, match=message):
            jc.combine(*arguments)


def test_the_shrinkage_estimate_follows_its_formula_in_any_units():
    rng = np.random.default_rng(0)
    estimates, within = rng.normal(size=(5, 2)) @ [[1, 0.9], [0, 0.4]], 0.01 * np.eye(2)
    fit, sample = jc.combine(estimates, within, psd="shrink"), np.cov(estimates.T)
    np.testing.assert_allclose(fit.between, sample * [[1, 4 / 7], [4 / 7, 1]] - within)
    units, noisy = np.array([1, 1000]), np.diag([0.1, 2 * sample[1, 1]])
    plain = jc.combine(estimates, noisy, psd="shrink")
    scaled = jc.combine(estimates * units, noisy * np.outer(units, units), psd="shrink")
    np.testing.assert_allclose(scaled.params / units, plain.params)
    with pytest.raises(jc.JaxcredError, match="Unknown psd"):
        jc.combine(estimates, within, psd="shrunk")


@pytest.mark.parametrize(("centre", "share"), [(0.08 / 0.15, 0.97), (0.0, 1.0)])
def test_with_five_clusters_shrinkage_beats_clipping(centre, share):
    """The true level at `centre` and the true slope are independent. The data's centre is 0.53."""
    rng, within = np.random.default_rng(0), np.array([[0.06, -0.08], [-0.08, 0.15]])
    errors = np.zeros(2)
    for truth in rng.normal(0, 0.3, (200, 5, 2)) @ [[1, 0], [-centre, 1]]:
        estimates = truth + rng.multivariate_normal([0, 0], within, 5)
        fits = (jc.combine(estimates, within, psd=psd) for psd in (True, "shrink"))
        errors += [np.sum((fit.params.to_numpy() - truth) ** 2) for fit in fits]
    assert errors[1] < share * errors[0]


def test_the_shrinkage_estimate_is_free_of_the_origin():
    rng, x = np.random.default_rng(1), np.linspace(-1, 1, 9)
    estimates, powers = rng.normal(size=(6, 3)), np.vander(x, 3, increasing=True)
    curves = []
    for X in (powers, np.vander(x + 7, 3, increasing=True)):
        moved = np.linalg.lstsq(X, powers @ estimates.T)[0].T
        curves.append(jc.combine(moved, np.linalg.inv(X.T @ X), psd="shrink").params @ X.T)
    np.testing.assert_allclose(*curves, atol=1e-8)
