"""Point clouds as binary PCD or PLY files."""

from pathlib import Path

import numpy as np

from robust_perception.arrays import as_numbers, as_table
from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, write_atomically

# Below this, float32 rounds each coordinate by under 0.5 mm, and so moves a point by under 1 mm.
_FLOAT32_REACH = 2.0**14


def write_cloud(path: FilePath, points: np.ndarray, *, intensities: np.ndarray | None = None) -> None:
    """Save (N, 3) points atomically: as float32, or as float64 where that would lose over a millimetre."""
    with naming_failures('write', path):
        header = _HEADERS.get(Path(path).suffix.lower())
        if header is None:
            raise InputError(f'its extension must be {" or ".join(_HEADERS)}')
        points, names = as_table('points', points, 'x y z'), ['x', 'y', 'z']
        size = 8 if _needs_float64(points) else 4
        if intensities is not None:
            if (values := as_numbers('intensities', intensities)).shape != (len(points),):
                raise InputError(f'intensities must have shape ({len(points)},), not {values.shape}')
            points, names = np.column_stack([points, values]), [*names, 'intensity']
        data = header(len(points), size, names).encode() + points.astype(f'<f{size}', copy=False).tobytes()
    write_atomically(path, data)


def float64_warnings(path: Path, points: np.ndarray, for_ply: str) -> list[str]:
    """For whoever has written these points there. `for_ply` is the argument that would have given a PLY."""
    warning = (
        f"{path.name} is in float64, as it reaches over 16 km from its origin, and Open3D's "
        f'io.read_point_cloud takes that for zeros. Its t.io.read_point_cloud reads it, and both read '
        f'the PLY that {for_ply} writes'
    )
    return [warning] if path.suffix.lower() == '.pcd' and _needs_float64(points) else []


def _needs_float64(points: np.ndarray) -> bool:
    return bool(np.any(np.isfinite(points) & (np.abs(points) >= _FLOAT32_REACH)))


def _pcd_header(count: int, size: int, names: list[str]) -> str:
    sizes, types, counts = (f' {each}' * len(names) for each in (size, 'F', 1))
    return (
        f'VERSION 0.7\nFIELDS {" ".join(names)}\nSIZE{sizes}\nTYPE{types}\nCOUNT{counts}\n'
        f'WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n'
    )


def _ply_header(count: int, size: int, names: list[str]) -> str:
    fields = ''.join(f'property {"double" if size == 8 else "float"} {name}\n' for name in names)
    return f'ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{fields}end_header\n'


_HEADERS = {'.pcd': _pcd_header, '.ply': _ply_header}
