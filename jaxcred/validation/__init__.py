"""How well a fit or a tariff predicts rows that it has not seen."""
