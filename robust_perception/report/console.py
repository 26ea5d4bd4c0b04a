"""Words for a person. Names out of files and bags cannot send commands to the terminal."""

import re
import sys

_UNPRINTABLE = re.compile('[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]')


def printable(value: object) -> str:
    """With control characters, and the undecodable bytes of a file name, spelt out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(value))


def tell(words: object) -> None:
    print(printable(words), file=sys.stderr)


def warning(words: str) -> str:
    return f'robust-perception: warning: {printable(words)}'
