"""Where the rows of a text table start, what separates its cells, and which columns are wanted."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from statistics import median_high
from typing import NamedTuple

from robust_perception.errors import InputError
from robust_perception.io.text import COMMENT, excerpt, parse_number

_FILLER = ' \t\f\v,;|"'  # A spreadsheet saves an empty row as its separators.
_DELIMITERS = (';', '\t', '|', None, ',')  # None is any run of blanks. Ties go to the first.
_SAMPLE_ROWS = 20
MOST_LINES_ABOVE = 1000
_MAX_LINE_LENGTH = 100_000
_UNIT = re.compile(r'[(\[][^()\[\]]*[)\]]')


class Layout(NamedTuple):
    start: int  # The index of the first line of data.
    delimiter: str | None
    columns: list[int]
    width: int
    header: Sequence[str] = ()  # Empty unless it names the wanted columns.


def is_row(line: str) -> bool:
    content = line.strip(_FILLER).strip()
    return bool(content) and not COMMENT.match(content)


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        line = line if delimiter else line.strip().replace('\t', ' ')
        return next(csv.reader([line], delimiter=delimiter or ' ', skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f'the row {excerpt(line)} is malformed: {error}') from None


def find_layout(text: Iterable[str], names: Sequence[str]) -> Layout:
    lines = list(islice(text, 2 * MOST_LINES_ABOVE))
    header_index, start = _find_header_and_start(lines, names)
    sample = list(islice(filter(is_row, islice(lines, start, None)), _SAMPLE_ROWS))
    delimiter = _choose_delimiter(sample, '' if header_index is None else lines[header_index], names)
    cells = split_cells(sample[0], delimiter)
    if header_index is None:
        if cells == [str(column) for column in range(len(cells))] and '.' in ''.join(sample[1:2]):
            raise InputError(  # pandas writes this header for unnamed columns.
                f'line {start + 1}, {excerpt(sample[0])}, is ambiguous (a row or column numbers): '
                f'add a header that names the columns {", ".join(names)}, or put one in its place'
            )
        _require_no_other_header(lines[:start], delimiter, len(cells), names)
        return Layout(start, delimiter, list(range(len(names))), len(cells))
    header = _header_cells(lines[header_index], delimiter)
    if not set(names) <= set(header):  # A header in a comment often has separators of its own.
        header = _header_naming(lines[header_index], names)
    if len(cells) == len(names) and _is_sentence(header, names):
        return Layout(start, delimiter, list(range(len(names))), len(cells))
    if count_filled(cells) > len(header) or len(cells) < count_filled(header):
        raise InputError(
            f'line {start + 1} has {len(cells)} cells, '
            f'and the header on line {header_index + 1} has {len(header)}'
        )
    for name in names:
        if header.count(name) > 1:
            raise InputError(f'the header on line {header_index + 1} has more than one column {name}')
    return Layout(start, delimiter, [header.index(name) for name in names], len(cells), header)


def count_filled(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _choose_delimiter(sample: Sequence[str], header_line: str, names: Sequence[str]) -> str | None:
    """The first that suits most rows, so that blanks and commas inside cells do not decide."""

    def merit(delimiter: str | None) -> tuple[bool, int]:
        rows = [split_cells(row, delimiter) for row in sample]
        header = _header_cells(header_line, delimiter)
        fits_header = set(names) <= set(header) and len(header) == len(rows[0])
        return fits_header, median_high(min(_count_numbers(cells), len(names)) for cells in rows)

    return max(_DELIMITERS, key=merit)


def _find_header_and_start(lines: Sequence[str], names: Sequence[str]) -> tuple[int | None, int]:
    header_index = None
    below_header = False  # A header proper, which a later comment does not overrule.
    for index, line in enumerate(lines):
        if len(line) > _MAX_LINE_LENGTH:
            raise InputError(f'line {index + 1} has {len(line)} characters: a table has one row a line')
        if is_row(line) and _looks_like_data(line, len(names), below_header):
            return header_index, index
        if index > MOST_LINES_ABOVE:
            raise InputError(
                f'its first {MOST_LINES_ABOVE} lines hold no rows of numbers ({" ".join(names)})'
            )
        if (is_row(line) or not below_header) and _header_naming(line, names):
            header_index, below_header = index, is_row(line)
    raise InputError(f'it holds no rows of numbers ({" ".join(names)})')


def _looks_like_data(line: str, wanted: int, below_header: bool) -> bool:
    """Generous, so that a damaged first row is reported instead of being skipped as a title."""
    for delimiter in _DELIMITERS:
        cells = [cell for cell in split_cells(line, delimiter) if cell.strip()]
        numbers = _count_numbers(cells)
        if numbers >= wanted and (delimiter is not None or 2 * numbers > len(cells)):
            return True
        if len(cells) >= 2 and (2 * numbers > len(cells) or (below_header and numbers)):
            return True
        if len(cells) >= wanted and all(re.fullmatch(r'[-+\d.,\s\'eE]*\d\s*', cell) for cell in cells):
            return True
    return False


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(parse_number(re.sub(r',(?=\d)', '.', cell)) is not None for cell in cells)


def _header_cells(line: str, delimiter: str | None) -> list[str]:
    """Lower-case names, with _ between words, and no comment mark before them or units after them."""
    line = re.sub(r'^\s*(#+|//|%)\s*((columns|fields|format)\s*:\s*)?', '', line.lower())
    cells = split_cells(_UNIT.sub('', line), delimiter)
    return [re.sub(r'(?<=\w)[ -](?=\w)', '_', cell.strip().strip('\'"')) for cell in cells]


def _header_naming(line: str, names: Sequence[str]) -> list[str]:
    """The line's cells if it names every wanted column, else none."""
    for delimiter in _DELIMITERS:
        cells = _header_cells(line, delimiter)
        if set(names) <= set(cells):
            return cells
    return []


def _is_sentence(words: Sequence[str], names: Sequence[str]) -> bool:
    """A title such as "Points as x y z in metres", as against a header with one column too many."""
    return len(words) > len(names) + 1 and words[0] not in names and ' '.join(names) in ' '.join(words)


def _require_no_other_header(
    above: Sequence[str], delimiter: str | None, width: int, names: Sequence[str]
) -> None:
    """Columns under other names are taken by position only where no other reading is open."""
    for index in reversed(range(len(above))):
        cells = _header_cells(above[index], delimiter)
        if len(cells) != width or count_filled(cells) < 2:
            continue
        # Names such as "pos_x" or "X_m" still say which column is which.
        mentioned = [
            next((name for name in names if name in re.split(r'[\W_]+', cell)), '') for cell in cells
        ]
        if mentioned[: len(names)] == list(names):
            return
        if any(mentioned) or (width > len(names) and is_row(above[index])):
            lacking = ', '.join(name for name in names if name not in cells)
            raise InputError(
                f'the header on line {index + 1}, {excerpt(above[index])}, does not name the columns '
                f'{", ".join(names)}: add or rename {lacking}'
            )
