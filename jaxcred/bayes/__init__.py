"""Conjugate and numerical posteriors of one risk."""
