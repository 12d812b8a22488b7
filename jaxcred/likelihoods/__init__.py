"""Families, links and random-effect laws."""
