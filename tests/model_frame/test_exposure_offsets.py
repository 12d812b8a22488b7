import numpy as np
import pandas as pd
import pytest

import jaxcred as jc

rng = np.random.default_rng(3)
BOOK = pd.DataFrame({"g": np.arange(300) % 15, "expo": rng.uniform(0.2, 0.8, 300)})
BOOK["y"] = rng.poisson(4 * BOOK.expo * rng.gamma(5, 0.2, 15)[BOOK.g])
USES = {
    "price": lambda fit, _: jc.price(fit, jc.persistency.Logistic(0.8, 0.01, 0.3), severity=100),
    "predict": lambda fit, book: fit.predict(book, exposure=1),
    "tariff": lambda fit, book: jc.tariff(fit).predict(book, exposure=1),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_rate_that_still_holds_the_exposure_gets_a_warning(use):
    with pytest.warns(jc.JaxcredWarning, match=r"offset 'log\(expo\)' and no exposure"):
        use(jc.hglm("y ~ offset(log(expo)) + (1 | g)", BOOK, "poisson"), BOOK)
    scaled = BOOK.rename(columns={"expo": "bonus"})
    use(jc.hglm("y ~ offset(log(bonus)) + (1 | g)", scaled, "poisson"), scaled)
