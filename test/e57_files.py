"""E57 files for tests, written node by node, because pye57's own writer has no spherical form."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation


def write_e57(path, scans, spherical=False):
    """`scans` are pairs of points and a pose or None. A NaN point is stored as an invalid one."""
    pye57 = pytest.importorskip('pye57')
    library = pye57.libe57
    with pye57.E57(str(path), 'w') as file:
        image = file.image_file

        def structure(values):
            node = library.StructureNode(image)
            for name, value in values.items():
                node.set(
                    name, structure(value) if isinstance(value, dict) else library.FloatNode(image, value)
                )
            return node

        for points, pose in scans:
            fields = _fields(points, spherical)
            scan = structure({} if pose is None else {'pose': _pose(pose)})
            prototype = structure(dict.fromkeys(list(fields)[:3], 0.0))
            prototype.set(list(fields)[3], library.IntegerNode(image, 0, 0, 2))
            records = library.CompressedVectorNode(image, prototype, library.VectorNode(image, True))
            scan.set('points', records)
            file.data3d.append(scan)
            if len(points):
                buffers = library.VectorSourceDestBuffer()
                for name, column in fields.items():
                    buffers.append(library.SourceDestBuffer(image, name, column, len(column), True, True))
                writer = records.writer(buffers)
                writer.write(len(points))
                writer.close()
    return path


def _fields(points, spherical):
    x, y, z = np.nan_to_num(points, nan=1.0).T.copy()
    state = 2.0 * np.isnan(points[:, 0])
    if not spherical:
        return {'cartesianX': x, 'cartesianY': y, 'cartesianZ': z, 'cartesianInvalidState': state}
    return {
        'sphericalRange': np.sqrt(x * x + y * y + z * z),
        'sphericalAzimuth': np.arctan2(y, x),
        'sphericalElevation': np.arctan2(z, np.hypot(x, y)),
        'sphericalInvalidState': state,
    }


def _pose(pose):
    return {
        'rotation': dict(zip('xyzw', Rotation.from_matrix(pose[:3, :3]).as_quat(), strict=True)),
        'translation': dict(zip('xyz', pose[:3, 3], strict=True)),
    }
