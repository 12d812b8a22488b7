"""Small simulated books, which hold the columns of every kind of term."""

import numpy as np
import pandas as pd

ROWS, GROUPS, YEARS, PLACES = 216, 24, 3, 18
USAGES = ["private", "taxi", "van"]
# Three places around each of six towns, which any clustering then takes as its centres.
TOWNS = np.array([[1, 1], [5, 0.5], [9, 1.5], [1.5, 7], [5.5, 6], [9.5, 7.5]])
_AROUND = np.random.default_rng(0).uniform(-0.7, 0.7, (6, 3, 2))
COORDINATES = (TOWNS[:, None] + _AROUND - _AROUND.mean(axis=1, keepdims=True)).reshape(-1, 2)
# A ring with two short cuts. Its last area has no rows.
BORDERS = [(place, (place + 1) % (PLACES + 1)) for place in range(PLACES + 1)] + [(0, 9), (4, 13)]
KINSHIP = pd.DataFrame(0.6 ** abs(np.subtract.outer(*[np.arange(PLACES + 1)] * 2)))


def policies(rng):
    """Rows without a response. Groups differ in exposure and weight, and so in credibility."""
    row = np.arange(ROWS)
    book = pd.DataFrame({"g": row % GROUPS, "year": row // GROUPS % YEARS})
    book["region"], book["month"] = book.g // 3, YEARS * book.g + book.year
    for name, count in {"h": 9, "place": PLACES, "band": 4, "age": 12, "usage": 3}.items():
        book[name] = rng.permutation(row % count)
    book["age"], book["usage"] = 20 + 4 * book.age, np.array(USAGES)[book.usage]
    book["x"] = rng.normal(0.3, 1, ROWS)
    book[["east", "north"]] = COORDINATES[book.place]
    book["exposure"] = rng.uniform(0.5, 1.5, ROWS) * (0.6 + 0.3 * (book.g % 4))
    book["weight"] = rng.uniform(0.5, 1.5, ROWS) * (0.6 + 0.4 * (book.g % 3))
    book["trials"] = rng.integers(4, 8, ROWS) + 2 * (book.g % 3)
    book["shift"] = rng.normal(0.1, 0.2, ROWS)
    book["sex"], book["power"] = np.where(row % 7 < 3, "f", "m"), 40 + 10 * (7 * row % 11)
    return book


def new_policies(book):
    """Known groups in a later year, then new groups at new places and ages."""
    known = book[:6].assign(year=YEARS, month=lambda rows: YEARS * rows.g + YEARS)
    new = book[6:12].assign(g=GROUPS + np.arange(6), age=[22, 31, 38, 45, 50, 63])
    new = new.assign(region=[0, 1, 2, 90, 91, 92], h=[90, 91, 92, 0, 1, 2], place=PLACES)
    new = new.assign(east=new.east + 0.3, north=new.north - 0.2)
    return pd.concat([known, new]).set_axis(ROWS + np.arange(12))
