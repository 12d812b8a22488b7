"""The library's own error."""


class JaxcredError(ValueError):
    """The input cannot be used. The message is one sentence that names the cause and a remedy.

    It is a `ValueError`, so `except ValueError` also catches it, with the array functions' errors.
    """


class Unsupported(JaxcredError):
    """A refusal from the table of what is supported, with the keys of its row."""

    use: str
    feature: str


class NoSuchMember(Unsupported, AttributeError):
    """A result lacks a method that other results have, so `hasattr` is false."""


TRACED = (
    "{what} a value that JAX is tracing, but a table function needs numbers: fit the table first, "
    "and transform the functions of fit.as_jax(), or use jaxcred.models."
)
