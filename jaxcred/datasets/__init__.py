"""The papers' small tables, and seeded simulated portfolios."""

from jaxcred.datasets.papers import car_insurance, fluctuation_table, taylor_ashe
from jaxcred.datasets.simulated import motor

__all__ = ["car_insurance", "fluctuation_table", "motor", "taylor_ashe"]
