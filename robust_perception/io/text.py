"""Text as editors save it, and the text parts of PCD and PLY files."""

import codecs
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.files import LONGEST_HEADER
from robust_perception.limits import check_count, limit_on

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: 'utf-32',
    codecs.BOM_UTF32_BE: 'utf-32',
    codecs.BOM_UTF16_LE: 'utf-16',
    codecs.BOM_UTF16_BE: 'utf-16',
}
_TYPOGRAPHY = {'\ufeff': '', '\u200b': '', '\u2212': '-', '\xa0': ' ', '\u202f': ' '}
# A spreadsheet's #DIV/0! or #N/A in the first cell is a damaged row, not a comment.
COMMENT = re.compile(r'//|%|```|#(?![A-Z][A-Z/0]*[!?]|N/[AD]\b|NV\b|#+[,;\t])')
_LINE = re.compile(rb'([^\r\n]*)(\r*\n|\r|\Z)')
_LINE_END = re.compile(rb'\r\n?|\n')
_BLOCK_BYTES, BLOCK_ROWS = 1 << 20, 20_000
_NOT_THOUSANDS = re.compile(rb'\d,(\d{1,2}|\d{4,})(?!\d)|\b0,\d')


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


def without_comments(lines: Sequence[str]) -> list[str]:
    """For JSON and YAML. They are blanked, so that a message still names the right line."""
    return ['' if COMMENT.match(line.lstrip()) else line for line in lines]


class Lines:
    """As `decode_lines`, but a block at a time: all the lines at once take five times the file's size."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self.blocks())

    def blocks(self) -> Iterator[list[str]]:
        start = 0
        while cut := _LINE_END.search(self.data, start + _BLOCK_BYTES):
            yield decode_lines(self.data[start : cut.end()])[:-1]
            start = cut.end()
        yield decode_lines(self.data[start:])

    def rows(self) -> Iterator[str]:
        """Stripped, and without the empty lines and the comments."""
        return chain.from_iterable(
            [row for line in block if (row := line.strip()) and row[0] != '#'] for block in self.blocks()
        )

    def check_count(self, kind: str, others: int) -> None:
        """Refuse too long a table before it is parsed. So many `others` of its lines may be no rows."""
        if len(self.data) <= limit_on(kind):
            return
        codes, count = np.frombuffer(self.data, np.uint8), 0
        for start in range(0, len(codes), _BLOCK_BYTES):
            block = codes[start : start + _BLOCK_BYTES + 1]
            ends = (block == ord('\n')) | (block == ord('\r'))
            count += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
        if count > limit_on(kind) + others:
            check_count('it', count, kind)


def with_decimal_points(data: bytes) -> bytes:
    """For numbers between blanks. C and C++ programs write decimal commas under a locale that has them."""
    if b',' not in data or re.search(rb'\d\.\d|,\d+,', data) or not _NOT_THOUSANDS.search(data):
        return data
    return data.replace(b',', b'.')


def header_lines(data: bytes) -> Iterator[tuple[list[str], int]]:
    """The words of each non-empty line at the start of a file, and the offset of the next line."""
    for line in _LINE.finditer(data, 0, LONGEST_HEADER):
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


def counted_lines(body: memoryview, declared: int, what: str) -> Lines:
    """The text below a header, which must have as many rows as that declares."""
    lines = Lines(with_decimal_points(bytes(body)))
    count = sum(1 for _ in lines.rows())
    if count != declared:
        cause = 'the file is truncated: ' if count < declared else ''
        raise InputError(f'{cause}the header declares {declared} {what}, and {count} rows follow')
    return lines


def parse_rows(rows: Iterator[str], count: int, width: int, columns: Sequence[int]) -> np.ndarray:
    """Some columns of the next `count` rows, which each hold `width` numbers between blanks."""
    points = np.empty((count, len(columns)))
    for start in range(0, count, BLOCK_ROWS):
        block = list(islice(rows, min(BLOCK_ROWS, count - start)))
        points[start : start + len(block)] = _parse_block(block, start, width, columns)
    return points


def _parse_block(rows: Sequence[str], before: int, width: int, columns: Sequence[int]) -> np.ndarray:
    table = try_numeric_rows(rows, None)
    if table is not None and table.shape[1] == width:
        return table.take(columns, axis=1)
    points = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):
        cells, point = row.split(), f'point {before + index + 1}'
        if len(cells) != width:
            raise InputError(f'{point} has {len(cells)} values, and the header declares {width}')
        values = [parse_number(cells[column]) for column in columns]
        if None in values:
            cell = cells[columns[values.index(None)]]
            raise InputError(f'{point}: {excerpt(cell)} is not a number')
        points[index] = values
    return points


def try_numeric_rows(rows: Sequence[str], delimiter: str | None) -> np.ndarray | None:
    """The fast path: rows of equal width that hold only numbers. None for any others."""
    if '_' in ''.join(rows):  # NumPy before 1.23 reads 1_0 as 10.
        return None
    try:
        return np.loadtxt(rows, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None


def excerpt(text: str) -> str:
    """A piece of the input, short and escaped, for a message."""
    return repr(text if len(text) <= 60 else text[:57] + '...')
