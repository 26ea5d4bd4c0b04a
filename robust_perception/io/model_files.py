"""A model out of a file, for a search to start from."""

import json
import re
from collections.abc import Sequence

import numpy as np

from robust_perception.arrays import as_numbers
from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.npy import is_npy, view_array
from robust_perception.io.table_layout import is_row
from robust_perception.io.text import decode_lines, excerpt, parse_number, to_narrow


def read_model(path: FilePath) -> np.ndarray:
    """What `fit --json` printed, a .npy array, or numbers as text. One row or one column is a vector."""
    with naming_failures('read', path):
        data = read_bytes(path)
        if is_npy(data):
            return np.atleast_1d(np.squeeze(as_numbers('the array', view_array(data))))
        lines = decode_lines(to_narrow(data))
        text = '\n'.join(lines).strip()
        return _from_json(text) if text.startswith('{') else np.atleast_1d(np.squeeze(_from_text(lines)))


def _from_json(text: str) -> np.ndarray:
    try:
        estimate = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f'it is not JSON: {error}') from None
    if 'model' not in estimate:
        raise InputError('it has no "model", as the output of --json has')
    if estimate['model'] is None:
        raise InputError(f'it is an estimate with no model: {excerpt(str(estimate.get("reason")))}')
    return as_numbers('its model', estimate['model'])


def _from_text(lines: Sequence[str]) -> np.ndarray:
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
            raise InputError(f'{excerpt(word)} is not a number: give only the model, or the output of --json')
        if numbers and rows and len(numbers) != len(rows[0]):
            raise InputError(f'row {len(rows) + 1} has {len(numbers)} numbers, and row 1 has {len(rows[0])}')
        rows += [numbers] if numbers else []
    if not rows:
        raise InputError('it holds no numbers')
    return np.array(rows)
