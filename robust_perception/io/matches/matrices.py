"""A small matrix as text, as people type it and as numpy, MATLAB and spreadsheets print it."""

import re
from collections.abc import Sequence

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.table_layout import is_row
from robust_perception.io.text import excerpt, parse_number


def parse_matrix(lines: Sequence[str]) -> np.ndarray:
    """Rows end with a line, a closing bracket or, inside brackets, a semicolon. Titles are passed over."""
    text = '\n'.join(filter(is_row, lines))
    # In brackets a semicolon ends a row. Beside decimal points, a space is too little to go by.
    parting = ('' if '[' in text else ';') + r'\t|' + ('' if '.' in text else ' ')
    if re.search(rf'\d"?[{parting}] *"?[-+]?\d', text):
        text = re.sub(r'(?<=\d),(?=\d)', '.', text)  # Something else parts the numbers: these are decimals.
    rows: list[list[float]] = []
    for line in re.split(r'[\];]' if '[' in text else r'\n', text):
        cells = re.findall(r'[^\s,;|\["]+', line)
        numbers = [number for cell in cells if (number := parse_number(cell)) is not None]
        if len(numbers) < len(cells) and (numbers or rows):
            word = next(cell for cell in cells if parse_number(cell) is None)
            raise InputError(f'{excerpt(word)} is not a number: give only the numbers, or a title above them')
        if numbers and rows and len(numbers) != len(rows[0]):
            raise InputError(f'row {len(rows) + 1} has {len(numbers)} numbers, and row 1 has {len(rows[0])}')
        rows += [numbers] if numbers else []
    if not rows:
        raise InputError('it holds no numbers')
    return np.array(rows)
