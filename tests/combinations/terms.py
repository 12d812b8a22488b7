"""Each kind of random term, as a dense matrix Z such that it adds Z·u, for u of unit variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .books import BORDERS, KINSHIP, PLACES, TOWNS


class Effects(NamedTuple):
    """One factor of a fit.

    `lay_out(rows, book)` gives a function from its parameters to Z. `book` holds the rows from
    which the fit learned, and `rows` begin with those. The columns of Z go level by level.
    """

    name: str  # in `cov_re`
    by: tuple[str, ...]  # the columns that label its premiums
    lay_out: Callable
    truth: dict = {"sd": 0.35}  # noqa: RUF012
    kind: str = "intercept"  # or "group", with several effects a level; or "field", with no levels
    stays: bool = False  # in `predict(random="none")` and in a simulation
    predictor: int = 0
    whole: str = ""  # the term of which it is one part


def codes(rows, columns):
    """Each row's level, and the levels in order."""
    numbers = rows[list(columns)].replace({"f": "0", "m": "1"}).to_numpy(float)
    levels, code = np.unique(numbers, axis=0, return_inverse=True)
    return code.ravel(), levels


def _indicators(rows, columns):
    code, levels = codes(rows, columns)
    return np.eye(len(levels))[code]


def intercept(*by, predictor=0):
    def lay_out(rows, book):
        Z = _indicators(rows, by)
        return lambda sd: sd * Z

    return Effects(":".join(by), by, lay_out, predictor=predictor)


def slopes(column, by):
    def lay_out(rows, book):
        level, line = _indicators(rows, [by]), np.column_stack([np.ones(len(rows)), rows[column]])

        def design(sd, sd_shared, sd_slope):
            own = line @ np.array([[sd, 0], [sd_shared, sd_slope]])
            return (level[:, :, None] * own[:, None]).reshape(len(rows), -1)

        return design

    return Effects(by, (by,), lay_out, {"sd": 0.35, "sd_shared": 0.05, "sd_slope": 0.25}, "group")


def _root(matrix):
    return np.linalg.cholesky(matrix + 1e-11 * np.eye(len(matrix)))


def series(time, by):
    def lay_out(rows, book):
        code, cells = codes(rows, [by, time])
        same, gap = cells[:, :1] == cells[:, 0], abs(cells[:, 1:] - cells[:, 1]).astype(int)
        return lambda sd, rho: sd * _root(same * rho ** (same * gap))[code]

    return Effects(by, (by,), lay_out, {"sd": 0.45, "rho": 0.6}, "group")


def _distances(left, right):
    return np.linalg.norm(left[:, None] - right, axis=2)


def field(correlation, centres=None):
    """A map. With `centres`, places are kriged from those, at a fixed range."""

    def lay_out(rows, book):
        code, points = codes(rows, ["east", "north"])
        weights = np.eye(len(points))
        if centres is not None:
            reach = np.sqrt(codes(book, ["east", "north"])[1].var(axis=0).sum()) / 4
            near, among = (correlation(_distances(p, centres) / reach) for p in (points, centres))
            weights, points = near @ np.linalg.inv(among), centres
        apart = _distances(points, points)
        return lambda sd, range: sd * (weights @ _root(correlation(apart / range)))[code]

    truth = {"sd": 0.4, "range": 2.0}
    return Effects("spatial(east, north)", ("east", "north"), lay_out, truth, "field", True)


def known(name, covariance, sd):
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(abs(values)))[:, values > 1e-9]

    def lay_out(rows, book):
        Z = root[rows.place]
        return lambda sd: sd * Z

    return Effects(name, ("place",), lay_out, {"sd": sd}, "field")


def _laplacian(pairs):
    steps = np.array([np.eye(PLACES + 1)[a] - np.eye(PLACES + 1)[b] for a, b in pairs])
    return steps.T @ steps


def _curves(values, fitted, count):
    """A natural cubic spline in truncated powers, with the precision ∫f″², less its own line.

    It learns from the values `fitted`.
    """
    x, seen = ((np.asarray(v) - fitted.min()) / np.ptp(fitted) for v in (values, fitted))
    knots = np.quantile(np.unique(seen), np.linspace(0, 1, count))

    def basis(at, power):
        beyond = np.maximum(at[:, None] - knots, 0) ** power
        ratios = (beyond[:, :-1] - beyond[:, -1:]) / (1 - knots[:-1])
        return ratios[:, :-1] - ratios[:, -1:]

    nodes, weights = np.polynomial.legendre.leggauss(2)
    gaps = np.diff(knots)[:, None] / 2
    bends = basis((knots[:-1, None] + gaps * (1 + nodes)).ravel(), 1)
    roughness = bends.T @ ((gaps * weights).reshape(-1, 1) * bends)
    line = np.linalg.lstsq(np.vander(seen, 2), basis(seen, 3), rcond=None)[0]
    return (basis(x, 3) - np.vander(x, 2) @ line) @ _root(np.linalg.inv(roughness))


def _lines(values, fitted, count):
    return np.vander((np.asarray(values) - fitted.mean()) / np.std(fitted), 2)


def _smooth_part(name, by, columns, whole=""):
    """`columns(rows, book)` is Z but for its size, which is 1 on the book's rows that it moves."""

    def lay_out(rows, book):
        Z = columns(rows, book)
        squares = (Z[: len(book)] ** 2).sum(axis=1)
        return lambda sd: sd * Z / np.sqrt(squares[squares > 0].mean())

    return Effects(name, by, lay_out, {"sd": 0.3}, "field", True, whole=whole)


def smooth(column, count):
    def columns(rows, book):
        return _curves(rows[column], book[column], count)

    return _smooth_part(f"s({column})", (column,), columns)


def smooth_of(level):
    def columns(rows, book):
        is_level = (rows.sex == level).to_numpy()[:, None]
        return is_level * _curves(rows.age, book.age[book.sex == level], 5)

    return _smooth_part(f"s(age, by=sex)[{level}]", ("age", "sex"), columns, "s(age, by=sex)")


def surface_part(label, in_age, in_power):
    def columns(rows, book):
        x, z = in_age(rows.age, book.age, 4), in_power(rows.power, book.power, 4)
        return np.einsum("ni,nj->nij", x, z).reshape(len(rows), -1)

    name = f"t2(age, power)[bends in {label}]"
    return _smooth_part(name, ("age", "power"), columns, "t2(age, power)")


class Term(NamedTuple):
    text: str
    effects: list[Effects]
    traits: str = ""  # the words that refusals and uses look for
    options: dict = {}  # noqa: RUF012


def exponential(distance):
    return np.exp(-distance)


def matern(distance):
    return (1 + distance) * np.exp(-distance)


GROUP, WIDE = intercept("g"), "structured wide"
TERMS = {
    "none": Term("", []),
    "intercept": Term("(1 | g)", [GROUP]),
    "nested": Term("(1 | region/g)", [intercept("region", "g"), intercept("region")]),
    "crossed": Term("(1 | g) + (1 | h)", [GROUP, intercept("h")], "crossed"),
    "slopes": Term("(1 + x | g)", [slopes("x", "g")], "slopes"),
    "ar1": Term("ar1(year | g)", [series("year", "g")], "structured untabulated"),
    # So many levels and periods make the term sparse.
    "sparse_ar1": Term("ar1(month | g)", [series("month", "g")], "structured untabulated sparse"),
    "smooth": Term("s(age, k=6) + (1 | g)", [GROUP, smooth("age", 6)], WIDE),
    "smooth_by": Term("s(age, by=sex, k=5)", [smooth_of("f"), smooth_of("m")], WIDE),
    "surface": Term(
        "t2(age, power, k=4) + (1 | g)",
        [
            GROUP,
            surface_part("age", _curves, _lines),
            surface_part("power", _lines, _curves),
            surface_part("both", _curves, _curves),
        ],
        WIDE,
    ),
    "map": Term('spatial(east, north, kind="matern")', [field(matern)], WIDE),
    "reduced_map": Term(
        "spatial(east, north, k=6)", [field(exponential, TOWNS)], "structured detail"
    ),
    # With every other place as a neighbour, Vecchia's approximation is the exact map.
    "sparse_map": Term(
        f"spatial(east, north, neighbours={PLACES - 1}) + (1 | g)",
        [GROUP, field(exponential)],
        f"{WIDE} sparse",
    ),
    "graph": Term(
        'mrf(place, using="ring") + (1 | g)',
        [GROUP, known("mrf(place)", np.linalg.pinv(_laplacian(BORDERS), hermitian=True), 0.4)],
        f"{WIDE} sparse",
        {"correlations": {"ring": pd.DataFrame(BORDERS)}},
    ),
    "matrix": Term(
        'correlated(place, using="kin")',
        [known("correlated(place)", KINSHIP, 0.4)],
        f"{WIDE} untabulated",
        {"correlations": {"kin": KINSHIP}},
    ),
}
