"""A model out of a file, for a search to start from."""

import json

import numpy as np

from robust_perception.arrays import as_numbers
from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.matches.matrices import parse_matrix
from robust_perception.io.npy import is_npy, view_array
from robust_perception.io.text import decode_lines, excerpt, to_narrow, without_comments


def read_model(path: FilePath) -> np.ndarray:
    """What `fit --json` printed, a .npy array, or numbers as text. One row or one column is a vector."""
    with naming_failures('read', path):
        data = read_bytes(path, 'bytes of settings')
        if is_npy(data):
            return np.atleast_1d(np.squeeze(as_numbers('the array', view_array(data))))
        lines = decode_lines(to_narrow(data))
        text = '\n'.join(without_comments(lines)).strip()
        return _from_json(text) if text.startswith('{') else np.atleast_1d(np.squeeze(parse_matrix(lines)))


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
