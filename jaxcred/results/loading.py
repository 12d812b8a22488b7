"""From a saved state back to the result of its kind."""

import pkgutil
from typing import Any

from jaxcred.files.unpack import FilePath
from jaxcred.results.archive import opened
from jaxcred.runtime.precision import in_float64

# Each kind's class, by its name in `jaxcred` or as module:name. A file chooses only among these.
KINDS = {
    "glm": "GLMResult",
    "mixed": "MixedResult",
    "moments": "jaxcred.regression.mixed.moment_result:MomentResult",
    "cglm": "CGLMResult",
    "combine": "CombinedResult",
    "cbd": "CBDResult",
    "buhlmann_straub": "BuhlmannStraubResult",
    "jewell": "JewellResult",
    "hachemeister": "HachemeisterResult",
    "persistency": "PersistencyResult",
    "reserves": "ReserveResult",
    "bootstrap": "Bootstrap",
    "graduation": "GraduationResult",
    "tariff": "Tariff",
}


@in_float64
def load(
    path: FilePath, *, family: Any = None, random: Any = None, correlations: Any = None
) -> Any:
    """Open a fit or a tariff that was saved by its `save`, in this release or an earlier one.

    None of the file's content is run as code. A file holds no code either, so a fit with your own
    family, link, law or correlation needs that object again. Its name is checked, but its function
    cannot be: another function of the same name gives other premiums.

    Parameters
    ----------
    path : str or os.PathLike
        The saved file.
    family : Family, optional
        The family, if it or its link was your own.
    random : Law, optional
        The effects' law, if it was your own.
    correlations : dict, optional
        Your own `Correlation` objects by name, as the fit was given them.

    Returns
    -------
    result
        An object of the class that was saved, such as `GLMResult` or `Tariff`, with identical
        predictions.

    Examples
    --------
    >>> book = jc.datasets.motor()
    >>> fit = jc.glm("claims ~ usage + area", book, "poisson", exposure="exposure")
    >>> fit.save("motor.fit")
    >>> jc.load("motor.fit").predict(book).equals(fit.predict(book))
    True
    """
    user_code = {
        name: v
        for name, v in (("family", family), ("random", random), ("correlations", correlations))
        if v is not None
    }
    with opened(path, KINDS) as (kind, state):
        return restore(kind, state, **user_code)


def restore(kind: str, state: dict[str, Any], **user_code: Any) -> Any:
    name = KINDS[kind]
    return pkgutil.resolve_name(name if ":" in name else f"jaxcred:{name}").from_state(
        state, **user_code
    )
