"""From fits with the log link to a base rate and tables of relativities."""
