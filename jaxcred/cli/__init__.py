"""The `jaxcred` command."""
