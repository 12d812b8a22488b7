"""Actuarial credibility in JAX."""

import lazy_loader

import jaxcred.runtime.source  # isort: skip  (first, as it notes the files' state before they load)
import jaxcred.regression.mixed.estimators  # noqa: F401  (nearly every program fits a regression)

# The public names are listed in `__init__.pyi`, and each is imported when first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
