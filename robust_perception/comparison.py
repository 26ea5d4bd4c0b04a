"""A figure beside its limit, in a message."""

_MOST_DIGITS = 17


def told_apart(value: float, limit: float, digits: int, kind: str) -> tuple[str, str]:
    """Both in the format `.{digits}{kind}`, with more digits where they would otherwise read the same."""
    while (
        value != limit and digits < _MOST_DIGITS and f'{value:.{digits}{kind}}' == f'{limit:.{digits}{kind}}'
    ):
        digits += 1
    return f'{value:.{digits}{kind}}', f'{limit:.{digits}{kind}}'
