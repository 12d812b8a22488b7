"""Levels and numbers as people spell them, and the values that match them."""
