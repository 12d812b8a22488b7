import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def book():
    """Taxis and the young have left the `current` rates, and nothing else has."""
    rng, rows = np.random.default_rng(1), 3000
    book = pd.DataFrame(
        {
            "usage": rng.choice(["private", "taxi", "van"], rows, p=[0.6, 0.2, 0.2]),
            "fuel": rng.choice(["diesel", "petrol"], rows),
            "age": 20 + 5 * rng.integers(10, size=rows),
            "area": rng.integers(15, size=rows),
            "expo": rng.uniform(0.5, 1.5, rows),
        }
    )
    book["current"] = np.exp(-0.01 * (book.age - 40) + 0.2 * (book.fuel == "diesel"))
    drift = 0.4 * (book.usage == "taxi") + 0.4 * (book.age < 30)
    mean = book.current * np.exp(drift + rng.normal(0, 0.15, 15)[book.area])
    return book.assign(claims=rng.poisson(mean * book.expo), cost=rng.gamma(3, 500 * mean / 3))
