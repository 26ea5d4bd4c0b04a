"""Matches out of a text table, a .npy array, or two files of points."""

import math
from collections.abc import Callable

import numpy as np

from robust_perception.arrays import as_numbers
from robust_perception.errors import InputError
from robust_perception.fitting.inputs import table_of
from robust_perception.io.clouds.reader import read_cloud
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.matches.columns import TWO_VIEWS, Matches, model_columns, wanted_columns
from robust_perception.io.npy import is_npy, parse_npy_header, view_array
from robust_perception.io.records import find_fields
from robust_perception.io.table_layout import find_layout
from robust_perception.io.tables import parse_table
from robust_perception.io.text import Lines, to_narrow
from robust_perception.problems.catalogue import MODELS
from robust_perception.problems.primitives import KINDS

# A point has no direction, so a spreadsheet leaves those cells empty.
_WORDS = {f'd{axis}': {'': math.nan} for axis in 'xyz'}
_WORDS['kind'] = {word: float(kind) for word, kind in KINDS.items()}


def read_matches(model: str, path: FilePath, note: Callable[[str], object] = lambda _: None) -> Matches:
    """`note` is told which columns were passed over."""
    with naming_failures('read', path):
        data = read_bytes(path, check_header=_check_header)
        if is_npy(data):
            return _from_array(model, view_array(data, 'matches'), note)
        layout = find_layout(Lines(to_narrow(data)), [name.lower() for name in model_columns(model)])
        names = _chosen(model, list(layout.header), layout.width, note)
        return Matches.from_columns(model, names, parse_table(data, names, _WORDS, 'matches'))


def read_match_pair(model: str, source: FilePath, target: FilePath) -> Matches:
    """Row i of one file matches row i of the other."""
    if model not in TWO_VIEWS and model_columns(model)[-1] != 'z2':
        raise InputError(f'the model {model} takes one file, with the columns {MODELS[model].columns}')
    read = _read_pixels if model in TWO_VIEWS else read_cloud
    return Matches(model, table_of(model, (read(source), read(target))))


def _check_header(start: bytes) -> None:
    if is_npy(start):
        parse_npy_header(start, 'matches')


def _read_pixels(path: FilePath) -> np.ndarray:
    with naming_failures('read', path):
        data = read_bytes(path, check_header=_check_header)
        if not is_npy(data):
            return parse_table(data, ('x', 'y'), kind='matches')
        array = view_array(data, 'matches')
        if array.shape[1:] not in ((2,), (1, 2)):  # OpenCV keeps points in the second shape.
            raise InputError(f'the array has shape {array.shape}, not N x 2')
        return as_numbers('the array', array).reshape(-1, 2)


def _from_array(model: str, array: np.ndarray, note: Callable[[str], object]) -> Matches:
    fields = list(array.dtype.names or ())
    if array.ndim != (1 if fields else 2) or any(array[field].ndim > 1 for field in fields):
        raise InputError(f'the array has shape {array.shape}, not one row or one record of numbers a match')
    if not fields and array.shape[1] < len(model_columns(model)):
        raise InputError(f'the array has {array.shape[1]} columns, and {model} takes {MODELS[model].columns}')
    if not fields and len(array) == len(model_columns(model)) and array.shape[1] > 2 * len(array):
        raise InputError(f'the array has shape {array.shape}: save its transpose, one row a match')
    names = _chosen(model, fields, len(fields) or array.shape[1], note)
    columns = [array[fields[i]] for i in find_fields(fields, names)] if fields else array.T[: len(names)]
    table = np.column_stack([as_numbers(name, each) for name, each in zip(names, columns, strict=True)])
    return Matches.from_columns(model, names, table)


def _chosen(model: str, header: list[str], width: int, note: Callable[[str], object]) -> list[str]:
    names = wanted_columns(model, header) if header else model_columns(model, width - 1)
    wanted = [name.lower() for name in names]
    if spare := [name for name in header if name and name.lower() not in wanted]:
        note(f'ignoring the columns {", ".join(map(repr, spare))}')
    elif not header and width > len(names):
        note(f'with no header, the first {len(names)} of {width} columns are read as {" ".join(names)}')
    return names
