"""The CGLM as a plain loop of statsmodels fits: the yardstick for the tests and the benchmark."""

import numpy as np
import statsmodels.api as sm


def credibility_formulas(estimates, within, psd=True, weighted=True):
    """Theorem 5.2 and (5.11) of Christiansen and Schinzinger, as printed."""
    between = np.atleast_2d(np.cov(estimates.T)) - np.mean(within, axis=0)
    if psd:
        values, vectors = np.linalg.eigh(between)
        between = vectors @ np.diag(np.maximum(values, 0)) @ vectors.T
    precisions = np.linalg.inv(between + within)
    collective = estimates.mean(axis=0)
    if weighted:
        pulls = sum(w @ b for w, b in zip(precisions, estimates, strict=True))
        collective = np.linalg.solve(precisions.sum(axis=0), pulls)
    credibility = between @ precisions
    beta = [
        a @ b + collective - a @ collective for a, b in zip(credibility, estimates, strict=True)
    ]
    return {
        "individual": estimates,
        "within": within,
        "between": between,
        "collective": collective,
        "credibility": credibility,
        "beta": np.array(beta),
    }


def plain_loop(family, clusters, zeros=(), dispersed=False, **options):
    """`clusters` holds (X, y, weights, offset). Those at the positions `zeros` count as β = 0."""
    fits = {
        i: sm.GLM(y, X, family, var_weights=weights, offset=offset).fit(
            tol=1e-10, tol_criterion="params"
        )
        for i, (X, y, weights, offset) in enumerate(clusters)
        if i not in zeros
    }
    zero = np.zeros(clusters[0][0].shape[1])
    estimates = np.array([fits[i].params if i in fits else zero for i in range(len(clusters))])
    scale = 1
    if dispersed:
        scale = sum(f.pearson_chi2 for f in fits.values()) / sum(f.df_resid for f in fits.values())

    def inverse_information(X, weights, offset, beta):
        working = weights * family.weights(family.link.inverse(X @ beta + offset))
        return np.linalg.inv(X.T * working @ X)

    within = [
        scale * np.mean([inverse_information(X, weights, offset, b) for b in estimates], axis=0)
        for X, _, weights, offset in clusters
    ]
    return credibility_formulas(estimates, np.array(within), **options)
