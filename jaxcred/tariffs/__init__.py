"""Tariffs: a base rate and tables of relativities, from fits or from a file.

The package's name is plural because `jaxcred.tariff` is the function, which a package would hide.
"""
