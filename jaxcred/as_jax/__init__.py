"""A table's fit as pure JAX functions."""
