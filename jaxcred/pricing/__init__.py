"""Persistency estimated from renewals, and the prices of a fitted portfolio."""
