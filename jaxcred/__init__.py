"""Actuarial credibility in JAX."""

import lazy_loader

import jaxcred.runtime.source  # isort: skip  (first, as it notes the files' state before they load)
import jaxcred.runtime.garbage

# Nearly every program fits a regression. Loading JAX and pandas would set off hundreds of
# collections, which cost more than one at the end.
with jaxcred.runtime.garbage.collector_paused(then_collect=True):
    import jaxcred.regression.mixed.estimators

# The public names are listed in `__init__.pyi`, and each is imported when first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
