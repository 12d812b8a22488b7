"""A model with one term and dense columns of full rank, for applications that build their own."""

import numpy as np

from jaxcred.engine.cholesky.plan import Plan
from jaxcred.engine.design import Design
from jaxcred.engine.fit import solve_mixed
from jaxcred.engine.glm_start import start_beta
from jaxcred.engine.model import Grouping, Model, Problem, term_root
from jaxcred.engine.solution import Solution
from jaxcred.likelihoods.family import Extra
from jaxcred.likelihoods.rows import Rows
from jaxcred.solvers.drivers import Array


def solve_lone(
    model: Model, X: Array, rows: Rows, grouping: Grouping, held: Extra
) -> tuple[Solution, Array]:
    """The solution and its Λ, for NumPy arrays. A variance of zero gives a Λ of exactly zero."""
    design = Design(np.asfortranarray(X))
    start, _ = start_beta(model.family, design, rows)
    found = solve_mixed(model, Problem(design, rows, (grouping,), Plan(), held), start, None, 1e-14)
    root = term_root(model.terms[0], found.at.bases[0], found.entries[0])
    return found, root * found.entries[0].all()
