"""The failures of libraries that only some file formats need."""

from collections.abc import Iterator
from contextlib import contextmanager

from robust_perception.errors import InputError


@contextmanager
def blaming_the_file() -> Iterator[None]:
    """A library fails on a damaged file in ways that it does not list, a Rust panic among them."""
    try:
        yield
    except (InputError, OSError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = str(error).strip().partition('\n')[0] or type(error).__name__
        raise InputError(f'the file is damaged or truncated: {cause}') from None
