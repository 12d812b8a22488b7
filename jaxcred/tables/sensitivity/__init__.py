"""How a fitted regression's results move with its data."""

from jaxcred.tables.sensitivity.delta import delta_method
from jaxcred.tables.sensitivity.observations import influence
from jaxcred.tables.sensitivity.resampling import Bootstrap, bootstrap

__all__ = ["Bootstrap", "bootstrap", "delta_method", "influence"]
