"""From fits with the log link to a tariff's tables."""
