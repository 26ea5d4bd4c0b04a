"""Text as editors save it, and the text parts of PCD and PLY files."""

import codecs
import re
from collections.abc import Iterator, Sequence

import numpy as np

from robust_perception.errors import InputError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: 'utf-32',
    codecs.BOM_UTF32_BE: 'utf-32',
    codecs.BOM_UTF16_LE: 'utf-16',
    codecs.BOM_UTF16_BE: 'utf-16',
}
_TYPOGRAPHY = {'\ufeff': '', '\u200b': '', '\u2212': '-', '\xa0': ' ', '\u202f': ' '}
_LINE = re.compile(rb'([^\r\n]*)(\r*\n|\r|\Z)')
_MAX_HEADER_BYTES = 1 << 20


def to_narrow(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn UTF-16 or UTF-32 into UTF-8. Other bytes stay as they are."""
    encoding = next((name for mark, name in _WIDE_ENCODINGS.items() if data.startswith(mark)), None)
    if encoding is None and re.match(rb'([^\0]\0){4}|(\0[^\0]){4}', data):
        encoding = 'utf-16-le' if data[0] else 'utf-16-be'
    if encoding is None:
        return data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode(encoding).encode()
    except UnicodeError:
        raise InputError(f'it starts as {encoding.upper()} text, but is truncated or damaged') from None


def decode_lines(data: bytes) -> list[str]:
    """The lines of narrow text, whichever line ends it has."""
    if b'\0' in data:
        raise InputError('it holds binary data where text is expected')
    try:
        text = data.decode()
    except UnicodeError:
        text = data.decode('latin-1')  # Digits are the same in every code page.
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    if '\r' in text:
        text = text.replace('\r\n', '\n').replace('\r', '\n')
    return text.rstrip('\x1a').split('\n')  # DOS programs end a file with Ctrl-Z.


def header_lines(data: bytes) -> Iterator[tuple[list[str], int]]:
    """The words of each non-empty line at the start of a file, and the offset of the next line."""
    for line in _LINE.finditer(data, 0, _MAX_HEADER_BYTES):
        if words := line[1].decode(errors='replace').split():
            yield words, line.end()


def parse_count(word: str, what: str) -> int:
    if not re.fullmatch(r'[0-9]{1,18}', word):
        raise InputError(f'{what} must be a whole number from 0 up, not {excerpt(word)}')
    return int(word)


def parse_number(cell: str) -> float | None:
    """The value of a cell, or None if it is not a number."""
    try:
        return None if '_' in cell else float(cell)
    except ValueError:
        return None


def parse_rows(rows: Sequence[str], width: int, columns: Sequence[int]) -> np.ndarray:
    """Some columns of non-empty rows that each hold `width` numbers between blanks."""
    table = try_numeric_rows(rows, None)
    if table is not None and table.shape[1] == width:
        return table.take(columns, axis=1)
    points = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):
        cells = row.split()
        if len(cells) != width:
            raise InputError(f'point {index + 1} has {len(cells)} values, and the header declares {width}')
        values = [parse_number(cells[column]) for column in columns]
        if None in values:
            cell = cells[columns[values.index(None)]]
            raise InputError(f'point {index + 1}: {excerpt(cell)} is not a number')
        points[index] = values
    return points


def try_numeric_rows(rows: Sequence[str], delimiter: str | None) -> np.ndarray | None:
    """The fast path: rows of equal width that hold only numbers. None for any others."""
    try:
        return np.loadtxt(rows, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None


def excerpt(text: str) -> str:
    """A piece of the input, short and escaped, for a message."""
    return repr(text if len(text) <= 60 else text[:57] + '...')
