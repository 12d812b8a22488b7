"""Who renews at which price, and the best price (Young, 1996)."""

from jaxcred.persistency.book import Book, next_book, next_density
from jaxcred.persistency.customers import NegativePersistencyWarning, Outcome
from jaxcred.persistency.functions import Custom, Exponential, Linear, Logistic, Persistency
from jaxcred.persistency.premiums import Prices, expected, premium, price_book
from jaxcred.persistency.rules import (
    Rule,
    best_rule,
    evaluate,
    evaluate_rule,
    frontier,
    gain_function,
    volume_value_range,
)
from jaxcred.persistency.years import Plan, best_plan, project, project_book

__all__ = [
    "Book",
    "Custom",
    "Exponential",
    "Linear",
    "Logistic",
    "NegativePersistencyWarning",
    "Outcome",
    "Persistency",
    "Plan",
    "Prices",
    "Rule",
    "best_plan",
    "best_rule",
    "evaluate",
    "evaluate_rule",
    "expected",
    "frontier",
    "gain_function",
    "next_book",
    "next_density",
    "premium",
    "price_book",
    "project",
    "project_book",
    "volume_value_range",
]
