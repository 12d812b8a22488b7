"""From the method that a user names to the one that the engine runs."""

from jaxcred.engine.model import Model, Term, free_parameters
from jaxcred.engine.objectives.choice import OBJECTIVES
from jaxcred.likelihoods import families, laws
from jaxcred.likelihoods.family import Family
from jaxcred.support.refusals import refusal

METHODS = ("laplace", "quadrature", "pseudo", "h", "eql", "marginal")
MAX_NODES = 200
MAX_GRID = 5000
_DEFAULT_NODES = {1: 25, 2: 11, 3: 7, 4: 5}


def has_exact_marginal(family: Family, terms: tuple[Term, ...], intercept: bool) -> bool:
    model = Model(family, terms, "laplace")
    return model.is_poisson and model.is_scalar and intercept and terms[0].law == laws.GAMMA


def choose_model(
    family: Family,
    terms: tuple[Term, ...],
    method: str,
    *,
    intercept: bool,
    reml: bool | None = None,
    nodes: int | None = None,
    scale_given: bool = False,
    axis_name: str | None = None,
    linked: tuple[str, ...] = (),
) -> Model:
    """`intercept` says that the first term has no Z. An impossible request is a ValueError."""
    added = {name for name, _ in OBJECTIVES} - {"exact", "known"}
    if method not in METHODS and method not in added:
        raise ValueError(f"Unknown method {method!r}: choose from {', '.join(METHODS)}.")
    if nodes is not None and method not in ("quadrature", "marginal"):
        raise ValueError(f'nodes is for method="quadrature", not for method="{method}".')
    if any(term.law != laws.NORMAL and term.width > 1 for term in terms):
        raise refusal("mixed", "slopes_under_other_law")
    if scale_given and family.dispersion is None:
        raise ValueError(f"The {family.name} family has no scale to fix: use a quasi family.")

    if linked and (method in ("pseudo", "eql") or family.quasi):
        raise refusal("mixed", "formulas_without_likelihood")

    linear = Model(family, terms, "laplace").is_linear
    normal = families.is_kind(family, families.NORMAL)
    if reml is None:
        integrated = method == "laplace" or (method == "quadrature" and linear)
        reml = method in ("pseudo", "h", "eql") or (normal and integrated)
    free = [p.name for p in free_parameters(family)]
    if family.quasi and family.dispersion in free and not scale_given and method != "eql":
        # A quasi-likelihood's own estimate of φ is far too low on sparse counts; Pearson's is not.
        method, reml = "pseudo", True

    if method == "marginal" and has_exact_marginal(family, terms, intercept):
        method = "exact"
    elif method in ("quadrature", "marginal") and not (linear and method == "marginal"):
        nodes = _checked_nodes(terms, method, nodes)
        method = "laplace" if linear else "quadrature"
    elif method in ("h", "marginal"):
        method = "laplace"
    if reml and method in ("quadrature", "exact"):
        raise refusal("mixed", "restricted_quadrature")

    if (method, bool(reml)) not in OBJECTIVES:
        raise ValueError(f'method="{method}" has no form with reml={bool(reml)}.')

    model = Model(family, terms, method, bool(reml), nodes or 1, axis_name, linked)
    if axis_name and model.joint:
        raise refusal("devices", "joint_method")
    return model


def _checked_nodes(terms: tuple[Term, ...], method: str, nodes: int | None) -> int:
    other = 'method="laplace"' + (' or method="h"' if method == "marginal" else "")
    if len(terms) > 1:
        raise refusal(
            "mixed", "quadrature_of_several", method=method, count=len(terms), other=other
        )
    if terms[0].sparse:
        raise ValueError(
            f'method="{method}" integrates over each level on its own, but here neighbours are '
            f"correlated: use {other}."
        )
    width = terms[0].width
    if nodes is None:
        nodes = _DEFAULT_NODES.get(width, 3) if terms[0].law == laws.NORMAL else 61
    least = 1 if terms[0].law == laws.NORMAL else 21
    if isinstance(nodes, bool) or int(nodes) != nodes or not least <= nodes <= MAX_NODES:
        raise ValueError(f"nodes is {nodes}, but must be a whole number, {least} to {MAX_NODES}.")
    if nodes**width > MAX_GRID:
        details = {"nodes": nodes, "effects": width, "most": f"{MAX_GRID:,}", "other": other}
        raise refusal("mixed", "quadrature_of_many_effects", **details)
    return int(nodes)
