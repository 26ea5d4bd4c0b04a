"""The one exception that the package raises on purpose."""


class InputError(ValueError):
    """Malformed data or an invalid setting. The message names the cause."""
