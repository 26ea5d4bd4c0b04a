"""Numeric columns out of a text table, as people and spreadsheets save it."""

import array
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.table_layout import (
    MOST_LINES_ABOVE,
    Layout,
    count_filled,
    find_layout,
    is_row,
    split_cells,
)
from robust_perception.io.text import BLOCK_ROWS, Lines, excerpt, parse_number, to_narrow, try_numeric_rows
from robust_perception.limits import check_count

_MAYBE_THOUSANDS = re.compile(r'[-+]?[1-9]\d{0,2},\d{3}')
_SUMMARY = re.compile(r'\W*(grand total|totals?|sum|summe|gesamt|mean|average)\W', re.IGNORECASE)
_NUMBER_STARTS = frozenset('0123456789+-.')

Words = Mapping[str, Mapping[str, float]]
"""For some columns, the lower-case words that may stand for numbers."""


def parse_table(
    data: bytes, names: Sequence[str], words: Words | None = None, kind: str = 'points'
) -> np.ndarray:
    """The named columns as float64, or without a header the first ones. `kind` names the limit on rows."""
    names = [name.lower() for name in names]
    lines = Lines(to_narrow(data))
    lines.check_count(kind, MOST_LINES_ABOVE)
    layout = find_layout(lines, names)
    *above, first = islice(lines, layout.start + 1)
    if layout.width < len(names):
        raise InputError(
            f'line {layout.start + 1}, {excerpt(first)}, has {layout.width} columns, '
            f'and {len(names)} are needed ({" ".join(names)})'
        )
    table = _parse_in_blocks(lines, layout)
    if table is None:
        (last,) = deque(_rows(lines, layout), 1)
        if _SUMMARY.match(last) and not _SUMMARY.match(first):
            raise InputError(f'the last row, {excerpt(last)}, is a summary of the others: delete it')
        table = _parse_cell_by_cell(lines, layout, names, words or {})
    check_count('it', len(table), kind)
    _require_declared_count(above, len(table))
    _require_clear_commas(lines, layout)
    if not layout.header and layout.width > len(names):
        _require_clear_columns(_rows(lines, layout), table, layout, names)
    return table


def _rows(lines: Lines, layout: Layout) -> Iterator[str]:
    return (line for line in islice(lines, layout.start, None) if line[:1] in _NUMBER_STARTS or is_row(line))


def _parse_in_blocks(lines: Lines, layout: Layout) -> np.ndarray | None:
    """The fast path. None unless every cell is a number, with one kind of decimal mark."""
    rows, parts, marks = _rows(lines, layout), [], set()
    while block := list(islice(rows, BLOCK_ROWS)):
        if layout.delimiter != ',':
            text = '\n'.join(block)
            marks |= {mark for mark in '.,' if mark in text}
            if len(marks) > 1:
                return None
            block = text.replace(',', '.').split('\n') if ',' in marks else block
        part = try_numeric_rows(block, layout.delimiter)
        if part is None or part.shape[1] != layout.width:
            return None
        parts.append(part.take(layout.columns, axis=1))
    return np.concatenate(parts)


def _wanted_cells(lines: Lines, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """The line number and the wanted cells of each row."""
    for number, line in enumerate(islice(lines, layout.start, None), layout.start + 1):
        if line[:1] not in _NUMBER_STARTS and not is_row(line):
            continue
        cells = split_cells(line, layout.delimiter)
        if len(cells) != layout.width and (len(cells) < layout.width or count_filled(cells) > layout.width):
            raise InputError(
                f'line {number}, {excerpt(line)}, has {len(cells)} cells, '
                f'and line {layout.start + 1} has {layout.width}'
            )
        yield number, [cells[column] for column in layout.columns]


def _parse_cell_by_cell(lines: Lines, layout: Layout, names: Sequence[str], words: Words) -> np.ndarray:
    """The path for quotes and columns of text, and the one that finds the line at fault."""
    values = array.array('d')
    comma_line = point_line = 0
    for number, cells in _wanted_cells(lines, layout):
        for name, cell in zip(names, cells, strict=True):
            value = parse_number(cell.replace(',', '.'))
            if value is None and (value := words.get(name, {}).get(cell.strip().lower())) is None:
                others = ''.join(f', nor {word}' for word in words.get(name, ()) if word and cell.strip())
                fault = _describe_fault(cell.strip(), layout, others)
                raise InputError(f'line {number}, column {name}: {fault}')
            values.append(value)
            if ',' in cell:
                comma_line = number
            elif '.' in cell:
                point_line = number
        if comma_line and point_line:
            raise InputError(
                f'line {comma_line} has a decimal comma and line {point_line} a decimal point, '
                'so one may mark thousands: use one decimal mark, and no thousands separator'
            )
    return np.array(values).reshape(-1, len(names))


def _describe_fault(cell: str, layout: Layout, others: str) -> str:
    if not cell:
        return 'the cell is empty: fill it in, or delete the row'
    if re.fullmatch(r"[-+]?\d{1,3}([.,' ]\d{3})+([.,]\d+)?", cell):
        return f'{excerpt(cell)} has a thousands separator: save the numbers without it'
    hint = '' if layout.header else ' (without a header that names them, the first columns are read)'
    return f'{excerpt(cell)} is not a number{others}{hint}'


def _require_declared_count(above: Sequence[str], count: int) -> None:
    """A .pts file states its number of points on a line above them."""
    for line in filter(is_row, above):
        declared = re.fullmatch(r'\s*([0-9]{1,18})[\s,;]*', line)
        if declared and int(declared[1]) != count:
            cause = 'the file is truncated: ' if count < int(declared[1]) else ''
            raise InputError(
                f'{cause}the line above the table declares {declared[1]} rows, and {count} follow'
            )


def _require_clear_commas(lines: Lines, layout: Layout) -> None:
    """Semicolons announce decimal commas. Elsewhere, one value such as 0,5 must show what a comma means."""
    if layout.delimiter == ';':
        return
    telling_mark = '"' if layout.delimiter == ',' else ','
    if telling_mark.encode() not in lines.data:
        return
    doubt = None
    for number, cells in _wanted_cells(lines, layout):
        for cell in map(str.strip, cells):
            if _MAYBE_THOUSANDS.fullmatch(cell):
                doubt = doubt or f'line {number}: the comma in {cell!r}'
            elif ',' in cell or '.' in cell:
                return
    if doubt:
        raise InputError(f'{doubt} is ambiguous (decimals or thousands): save the file with decimal points')


def _require_clear_columns(
    rows: Iterable[str], table: np.ndarray, layout: Layout, names: Sequence[str]
) -> None:
    """With spare columns and no header, the first ones may not be the wanted ones."""
    fix = f'add a header that names the columns {", ".join(names)}'
    first = table[:, 0]
    if (
        len(first) >= 3
        and np.isfinite(first).all()
        and (first % 1 == 0).all()
        and (first[1:] > first[:-1]).all()
    ):
        raise InputError(f'the first column is ambiguous, since it counts up like a point number: {fix}')
    split_decimals = re.compile(r'\s*-?\d+,\d+(,\s*-?\d+,\d+)*\s*')
    if (
        layout.delimiter == ','
        and layout.width >= 2 * len(names)
        and all(map(split_decimals.fullmatch, rows))
    ):
        raise InputError(
            f'the commas are ambiguous (between cells or before decimals): use decimal points, or {fix}'
        )
