import numpy as np
import pandas as pd
import pytest

import jaxcred as jc


def book_of(seed):
    """Poisson counts whose groups differ in their means."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"g": np.arange(240) % 12, "h": rng.permutation(np.arange(240) % 5)})
    return book.assign(y=rng.poisson(np.exp(0.9 + rng.normal(0, 0.4, 12)[book.g])))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcred.JaxcredWarning")
def test_a_fit_on_which_laplaces_method_breaks_down_names_a_remedy_that_works():
    book, options = book_of(0), {"formulas": {"shape": "~ (1 | g)"}}
    fit = jc.glmm("y ~ (1 | h)", book, "negative_binomial", **options)
    assert not fit.converged and "laplace_breakdown" in [note.code for note in fit.notes]
    with pytest.raises(jc.JaxcredError, match="did not converge"):
        fit.premiums(alpha=0.05)
    assert jc.glmm("y ~ (1 | h) + (1 | g)", book, "negative_binomial", **options).converged
