"""What a fit maximises, and its gradient and information: one file for each objective."""
