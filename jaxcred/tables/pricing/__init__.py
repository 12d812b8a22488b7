"""Persistency estimated from renewals, and the prices of a fitted portfolio."""

from jaxcred.tables.pricing.portfolio import price
from jaxcred.tables.pricing.renewals import PersistencyResult, persistency_fit

__all__ = ["PersistencyResult", "persistency_fit", "price"]
