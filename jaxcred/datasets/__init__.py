"""The papers' small tables, and seeded simulated portfolios."""

from jaxcred.datasets.simulated import motor

__all__ = ["motor"]
