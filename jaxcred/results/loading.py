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
    """Open a saved fit. None of the file's content is run as code.

    A fit with your own `family`, link, `random` law or `Correlation` needs that object again.
    """
    own = {
        name: v
        for name, v in (("family", family), ("random", random), ("correlations", correlations))
        if v is not None
    }
    with opened(path, KINDS) as (kind, state):
        return restore(kind, state, **own)


def restore(kind: str, state: dict[str, Any], **own: Any) -> Any:
    name = KINDS[kind]
    return pkgutil.resolve_name(name if ":" in name else f"jaxcred:{name}").from_state(state, **own)
