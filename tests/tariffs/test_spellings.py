"""A typed tariff may spell columns and levels otherwise than the policies and the formula do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcred as jc

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"age": rng.integers(18, 30, 600), "use": rng.choice(["car", "taxi"], 600)})
BOOK["claims"] = rng.poisson(np.where(BOOK.use == "taxi", 3, 1) * (BOOK.age / 20))
AGES = pd.DataFrame({"age": range(18, 30), "use": "car"})
USES = pd.DataFrame({"age": 20, "use": ["car", "taxi"]})


def current(spell=str.title):
    tables = {
        spell("age"): {"0-20": 1.4, "21-25": 1, "26+": 1.2},
        spell("use"): {spell("car"): 1, spell("taxi"): 1.6},
    }
    return jc.read_tariff(tables, base_rate=1.0)


def ratio(model):
    car, taxi = model.predict(USES)
    return taxi / car


@pytest.mark.parametrize("complement", ["tariff", "fit"])
def test_a_fits_rules_count_the_complement_however_it_spells_a_column(complement):
    earlier = current()
    if complement == "fit":
        earlier = jc.glm("claims ~ Use + Age", BOOK, "poisson")
    rules = {"age": "decreasing", "use": {"taxi": (None, 1.8)}}
    fit = jc.glm("claims ~ use + C(age)", BOOK, "poisson", complement=earlier, constraints=rules)
    assert np.diff(fit.predict(AGES)).max() < 1e-9
    assert ratio(fit) == pytest.approx(1.8)
    assert_allclose(jc.tariff(fit).predict(BOOK), fit.predict(BOOK))


def test_a_base_holds_under_the_complements_name_for_its_column():
    given = {"constraints": {"use": {"car": 0.5}}, "base": {"Use": "taxi"}}
    fit = jc.glm("claims ~ use", BOOK, "poisson", complement=current(), **given)
    assert ratio(fit) == pytest.approx(2)


@pytest.mark.parametrize("spell", [str.lower, str.title])
def test_a_tariffs_rule_holds_on_bands_from_zero_times_a_logarithm(spell):
    fit = jc.glm("claims ~ use + log(age)", BOOK, "poisson", complement=current(spell))
    made = jc.tariff(fit, constraints={"age": "increasing", "use": {"taxi": 2.0}})
    assert np.diff(fit.predict(AGES)).min() < -0.01
    assert np.diff(made.predict(AGES)).min() > -1e-9
    assert ratio(made) == pytest.approx(2)
    assert made.predict(BOOK).sum() == pytest.approx(BOOK.claims.sum())


@pytest.mark.filterwarnings("ignore:JAX computes in float32")
def test_a_column_under_two_names_is_one_column_to_other_uses():
    fit = jc.glm("claims ~ use + age", BOOK, "poisson", complement=current())
    assert len(jc.interactions(fit)) == 1
    with pytest.raises(jc.JaxcredError, match="read by the complement"):
        fit.as_jax().fit(columns={"age": BOOK.age.to_numpy(float)})
