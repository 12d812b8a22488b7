"""A rate review: a first look at a book, and a new tariff against the current one."""
