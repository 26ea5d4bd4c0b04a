"""Occupancy grids as Nav2's map server reads them: a YAML file, and a PGM image beside it."""

from pathlib import Path

import numpy as np
import yaml

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, replacing_together, write_atomically

_FREE, _UNKNOWN, _OCCUPIED = 254, 205, 0
# The server reads 205 as an occupancy of 0.19608, so the common threshold of 0.25 would call it free.
_FREE_BELOW, _OCCUPIED_ABOVE = 0.196, 0.65


def write_grid(path: FilePath, cells: np.ndarray, resolution: float, origin: tuple[float, float]) -> None:
    """`cells` are -1, 0 or 100, with row 0 at the lowest y. `origin` is their lower left corner."""
    with naming_failures('write', path):
        if Path(path).suffix.lower() not in ('.yaml', '.yml'):
            raise InputError("a grid's name must end in .yaml")
        if cells.ndim != 2 or not cells.size:
            raise InputError('the grid has no cells')
        image = Path(path).with_suffix('.pgm')
        if any('\ud800' <= each <= '\udfff' for each in image.name):
            raise InputError('its name is not UTF-8, so YAML cannot name the image')
    shades = np.full(cells.shape, _OCCUPIED, np.uint8)
    shades[cells == 0], shades[cells < 0] = _FREE, _UNKNOWN
    description = {
        'image': image.name,
        'mode': 'trinary',
        'resolution': float(resolution),
        'origin': [float(origin[0]), float(origin[1]), 0.0],
        'negate': 0,
        'occupied_thresh': _OCCUPIED_ABOVE,
        'free_thresh': _FREE_BELOW,
    }
    with replacing_together():
        write_atomically(image, b'P5\n%d %d\n255\n' % cells.shape[::-1] + shades[::-1].tobytes())
        write_atomically(path, yaml.safe_dump(description, sort_keys=False, default_flow_style=None).encode())
