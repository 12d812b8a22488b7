"""An exact map beside GPBoost's Gaussian process, and four smooths beside superglm's.

`python -m experiments.benchmarks.correlated [ROUNDS [map] [smooths] [defaults]]`.
superglm needs Python 3.12.
"""

import importlib.util
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from formulaic import model_matrix

import jaxcred as jc
from experiments.benchmarks.cases import BELGIAN
from experiments.benchmarks.timing import alternate, seconds
from experiments.data import data_path

FACTORS = ("coverage", "sex", "fuel", "use", "fleet")
SMOOTHED = ("ageph", "bm", "power", "agec")


def our_map(book):
    return jc.glmm(f"nclaims ~ {BELGIAN} + spatial(long, lat)", book, "poisson", exposure="expo")


def their_process(book):
    import gpboost

    places = book[["long", "lat"]].to_numpy()
    return gpboost.GPModel(
        gp_coords=places, cov_function="exponential", gp_approx="none", likelihood="poisson"
    )


def their_map(book):
    model, X = their_process(book), np.asarray(model_matrix(BELGIAN, book, output="numpy"), float)
    model.fit(book.nclaims.to_numpy(float), X, offset=np.log(book.expo.to_numpy()))
    model.get_coef(std_err=True)
    return model


def their_llf(book, ours, spreads):
    eta = (model_matrix(BELGIAN, book) @ ours.params + np.log(book.expo)).to_numpy()
    return -their_process(book).neg_log_likelihood(spreads, book.nclaims.to_numpy(float), eta)


def compare_maps(book, ours, theirs):
    """The race counts only if GPBoost gives our likelihood at our estimates, and finds no more."""
    peer, own = -theirs.get_current_neg_log_likelihood(), ours.variance_intervals().estimate
    if not (ours.converged and ours.llf >= peer - 0.005):
        raise SystemExit(f"The log-likelihood {ours.llf:.4f} is short of GPBoost's {peer:.4f}.")
    same = their_llf(book, ours, own.to_numpy())
    if not abs(same - ours.llf) < 0.005:
        raise SystemExit(f"At our estimates GPBoost gives {same:.4f}, and not {ours.llf:.4f}.")
    return f"llf {ours.llf:.3f} and {peer:.3f}"


def our_smooths(book, reml=True):
    terms = " + ".join([*FACTORS, *(f"s({name})" for name in SMOOTHED), "(1 | postcode)"])
    return jc.glmm(f"nclaims ~ {terms}", book, "poisson", exposure="expo", reml=reml)


def their_smooths(book, discrete=True):
    """`discrete=True` is its fastest way, and is exact for columns of so few values."""
    import superglm

    features = {name: superglm.Categorical() for name in FACTORS}
    features |= {name: superglm.Spline("cr", k=10, knot_strategy="quantile") for name in SMOOTHED}
    features["postcode"] = superglm.RandomEffect()
    model = superglm.SuperGLM("poisson", features=features, selection_penalty=0, discrete=discrete)
    return model.fit_reml(book, book.nclaims.to_numpy(float), offset=np.log(book.expo.to_numpy()))


def compare_smooths(book, ours, theirs):
    """The two count knots in their own ways, so their rates are near and not equal."""
    own = ours.predict(random="mode").to_numpy()
    peer = theirs.predict(book, offset=np.log(book.expo.to_numpy()))
    gap = np.std(np.log(own / peer))
    if not (ours.converged and gap < 0.02):
        raise SystemExit(f"The rates differ from superglm's by {gap:.1%}.")
    return f"their log rates differ with an sd of {gap:.4f}"


RACES = {
    "map": ("gpboost", our_map, their_map, compare_maps),
    "smooths": ("superglm", our_smooths, their_smooths, compare_smooths),
    "defaults": (
        "superglm",
        partial(our_smooths, reml=None),
        partial(their_smooths, discrete=False),
        compare_smooths,
    ),
}


def race(name, book, rounds):
    peer, *fits, compare = RACES[name]
    if importlib.util.find_spec(peer) is None:
        print(f"{name}: skipped, since {peer} is not installed")
        return
    quality = compare(book, *(fit(book) for fit in fits))  # which also warms both
    measures = [lambda turn, fit=fit: seconds(fit, book.iloc[3 * (turn + 1) :]) for fit in fits]
    ours, theirs = alternate(measures, rounds)
    print(
        f"{name}: {ours:.2f} s, {peer} {theirs:.2f} s, {theirs / ours:.1f}×; {quality}", flush=True
    )


def main(rounds=3, *names):
    book = pd.read_csv(data_path("belgian_motor.csv.gz"))
    book = book.merge(pd.read_csv(data_path("belgian_postcodes.csv")), how="left")
    with warnings.catch_warnings(action="ignore"):
        for name in names or RACES:
            race(name, book, int(rounds))


if __name__ == "__main__":
    main(*sys.argv[1:])
