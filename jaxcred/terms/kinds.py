"""The kinds of term that a formula may hold. A new kind joins by a line in `RANDOM_KINDS`."""

from collections.abc import Sequence

from jaxcred.formulas.encoding import Encoding
from jaxcred.formulas.syntax import Call, Miswritten, as_call, split
from jaxcred.terms.ar1 import AR1
from jaxcred.terms.correlated import Correlated
from jaxcred.terms.grouped import Grouped
from jaxcred.terms.mrf import MRF
from jaxcred.terms.penalised import Fused, Lasso, Penalised, RisingSmooth
from jaxcred.terms.smooth import Smooth
from jaxcred.terms.smooth_by import SmoothBy
from jaxcred.terms.spatial import Spatial
from jaxcred.terms.tensor import Tensor
from jaxcred.terms.term import RandomTerm

# By the name under which a tariff saves it. Kinds that share a call are tried in this order.
RANDOM_KINDS: dict[str, type[RandomTerm]] = {
    "grouped": Grouped,
    "ar1": AR1,
    "spatial": Spatial,
    "mrf": MRF,
    "correlated": Correlated,
    "s": Smooth,
    "s by": SmoothBy,
    "t2": Tensor,
}
# By the transform that makes its columns.
PENALISED_KINDS: dict[str, type[Penalised]] = {"lasso": Lasso, "fused": Fused, "s": RisingSmooth}


def penalised_in(encoding: Encoding) -> dict[str, Penalised]:
    """The penalised terms among a formula's fixed ones, by their text."""
    calls = (text for text, each in encoding.expressions.items() if not each.is_column)
    kinds = {text: PENALISED_KINDS.get(as_call(text)[0] or "") for text in calls}
    return {text: kind(text, encoding) for text, kind in kinds.items() if kind}


def is_random(term: str) -> bool:
    """Whether this text, one of a formula's summands, is a random term."""
    name, inside = as_call(term)
    is_known = any(name in kind.calls for kind in RANDOM_KINDS.values())
    return is_known and (name != "" or len(split(inside, "|")) > 1)


def read_term(call: Call) -> Sequence[RandomTerm]:
    """The terms of the first kind that has the call's form."""
    kinds = [kind for kind in RANDOM_KINDS.values() if call.name in kind.calls]
    for kind in kinds:
        try:
            return kind.parse(call)
        except Miswritten:
            continue
    raise call.source.refusal(f"{call.name} is written as in {'; '.join(k.usage for k in kinds)}")


def saved_name(term: RandomTerm) -> str:
    """The name in `RANDOM_KINDS` of the term's class, or of the nearest one that it extends."""
    names = {kind: name for name, kind in RANDOM_KINDS.items()}
    return next(names[kind] for kind in type(term).__mro__ if kind in names)
