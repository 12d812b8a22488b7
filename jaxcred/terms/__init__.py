"""The kinds of term that a formula may hold."""
