"""The `jaxcred` command."""

from jaxcred.cli.app import main, run

__all__ = ["main", "run"]
