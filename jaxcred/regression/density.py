"""A family's functions on a table's rows, and the check that they can be evaluated there."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcred.formulas.model_data import ModelData
from jaxcred.likelihoods import rows as by_row
from jaxcred.likelihoods.family import Extra, Family
from jaxcred.likelihoods.rows import Rows
from jaxcred.models.design import Design
from jaxcred.runtime.compiled import compiled
from jaxcred.tables.errors import JaxcredError, listing

times_beta = compiled(Design.dot)


@partial(compiled, static_argnums=(0, 1))
def each_row(function: Callable, family: Family, eta: Any, rows: Rows, extra: Extra) -> Any:
    return function(family, eta, rows, extra)


def check_density(data: ModelData, design: Design, rows: Rows, start: Any) -> None:
    """Refuse a log-density that cannot be evaluated where the solver would start."""
    family = data.family
    extra = {name: jnp.asarray(value) for name, value in family.extra.items()}
    eta = times_beta(design, start) + rows.offset
    for function, part in ((by_row.varying, "log-density"), (by_row.score, "log-density's slope")):
        try:
            values = np.asarray(each_row(function, family, eta, rows, extra))
        except (TypeError, ValueError) as error:
            reason = str(error).split("\n")[0]
            raise JaxcredError(f"Cannot evaluate the {family.name} family: {reason}") from error
        bad = ~np.isfinite(values[: len(data.sample.frame)])
        if bad.any():
            labels = listing(data.sample.frame.index[bad][:5].tolist(), int(bad.sum()))
            raise JaxcredError(
                f"The {part} of the {family.name} family is NaN or infinite in row {labels}, at "
                f"the start values under the {family.link.name} link: check the response there, "
                "the family's code, or try another link."
            )
