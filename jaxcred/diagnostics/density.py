"""Checks of a user's own functions, before a fit relies on them."""

import numpy as np

from jaxcred.engine import Model, Parameters, Problem, row_partials
from jaxcred.fitted.identification import Prepared
from jaxcred.likelihoods import rows as by_row
from jaxcred.model_frame.model_data import ModelData
from jaxcred.tables.errors import JaxcredError, listing


def check_density(data: ModelData, prepared: Prepared) -> None:
    """Refuse a log-density that cannot be evaluated where the solver would start."""
    family, design, rows, start = data.family, prepared.design, prepared.rows, prepared.start
    extra = {name: np.asarray(value) for name, value in family.extra.items()}
    extra |= prepared.given.extra if prepared.given else {}
    given = Model(family), Parameters(start, (), extra), (design.dot(start) + rows.offset,)
    try:
        found = row_partials(*given, Problem(design, rows), ((0, 0),))
        constant = by_row.constant(family, rows, extra)
    except JaxcredError:
        raise
    except (TypeError, ValueError) as error:
        reason = str(error).split("\n")[0]
        raise JaxcredError(f"Cannot evaluate the {family.name} family: {reason}") from error
    for values, part in ((found[()] + constant, "log-density"), (found[0,], "log-density's slope")):
        bad = ~np.isfinite(values)
        if bad.any():
            labels = listing(data.sample.frame.index[bad][:5].tolist(), int(bad.sum()))
            raise JaxcredError(
                f"The {part} of the {family.name} family is NaN or infinite in row {labels}, at "
                f"the start values under the {family.link.name} link: check the response there, "
                "the family's code and its start values, or try another link."
            )
