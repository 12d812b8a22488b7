"""The library's own error."""


class JaxcredError(ValueError):
    """The input cannot be used. The message is one sentence that names the cause and a remedy."""
