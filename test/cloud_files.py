"""Small clouds in every format, written without the package's own writers."""

import io
import struct

import numpy as np
import pytest

POINTS = np.array([[1.5, -2.25, 3.0], [np.nan, np.inf, 0.0], [0.0, 0.0, 0.0], [-40.0, 5.5, 6.125]])
UTM = np.array([[500_000.123, 5_400_000.456, 301.789], [500_001.001, 5_400_002.002, 302.003]])
XYZ = [('x', '<f4'), ('y', '<f4'), ('z', '<f4')]
PCD_STORAGES = ['ascii', 'binary', 'binary_compressed']
PLY_STORAGES = ['ascii', 'binary_little_endian', 'binary_big_endian']


def records(points, fields):
    table = np.ones(len(points), fields)
    table['x'], table['y'], table['z'] = points.T
    return table


def ascii_rows(table):
    rows = (' '.join(str(value) for field in row for value in np.ravel(field)) for row in table.tolist())
    return ''.join(row + '\n' for row in rows).encode()


def lzf_literals(block):
    runs = (block[start : start + 32] for start in range(0, len(block), 32))
    return b''.join(bytes([len(run) - 1]) + run for run in runs)


def pcd(storage, points=POINTS, fields=XYZ, height=1, stores_padding=True):
    table = records(points, fields)
    names = table.dtype.names
    types = [table.dtype[name] for name in names]
    header = (
        f'# .PCD v0.7\nVERSION 0.7\nFIELDS {" ".join("_" if "pad" in name else name for name in names)}\n'
        f'SIZE {" ".join(str(kind.base.itemsize) for kind in types)}\n'
        f'TYPE {" ".join(kind.base.kind.upper() for kind in types)}\n'
        f'COUNT {" ".join(str(kind.itemsize // kind.base.itemsize) for kind in types)}\n'
        f'WIDTH {len(table) // height}\nHEIGHT {height}\nPOINTS {len(table)}\nDATA {storage}\n'
    ).encode()
    stored = [name for name in names if stores_padding or 'pad' not in name]
    if storage == 'ascii':
        return header + ascii_rows(table[stored])
    if storage == 'binary':
        return header + table.tobytes()
    block = b''.join(table[name].tobytes() for name in stored)
    return header + struct.pack('<II', len(lzf_literals(block)), len(block)) + lzf_literals(block)


def ply(storage, points=POINTS, faces=((0, 1, 2), (0, 1, 2, 3)), faces_first=False):
    order = '>' if 'big' in storage else '<'
    table = records(points, [('z', order + 'f8'), ('red', 'u1'), ('x', order + 'f8'), ('y', order + 'f8')])
    properties = 'property double z\nproperty uchar red\nproperty double x\nproperty float64 y\n'
    headers = [
        f'element vertex {len(table)}\n{properties}',
        f'element face {len(faces)}\nproperty list uchar int vertex_indices\n',
    ]
    if storage == 'ascii':
        face_rows = ''.join(f'{len(face)} {" ".join(map(str, face))}\n' for face in faces)
        bodies = [ascii_rows(table), face_rows.encode()]
    else:
        packed_faces = (struct.pack(f'{order}B{len(face)}i', len(face), *face) for face in faces)
        bodies = [table.tobytes(), b''.join(packed_faces)]
    step = -1 if faces_first else 1
    header = f'ply\nformat {storage} 1.0\ncomment no end_header yet\n{"".join(headers[::step])}end_header\n'
    return header.encode() + b''.join(bodies[::step])


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def scan(width, count=1200):
    rng = np.random.default_rng(0)
    points = rng.normal([0, 0, -1], [20, 15, 0.7], (count, 3))
    return np.column_stack([points, rng.random((count, width - 3))]).astype('<f4')


SAMPLES = {
    **{f'{storage}.pcd': pcd(storage) for storage in PCD_STORAGES},
    **{f'{storage}.ply': ply(storage) for storage in PLY_STORAGES},
    'a.npy': npy(POINTS),
    'a.xyz32.bin': POINTS.astype('<f4').tobytes(),
    'a.xyzi32.bin': np.column_stack([POINTS, np.ones(4)]).astype('<f4').tobytes(),
    'a.pts': b'4\n' + ascii_rows(POINTS),
    'a.csv': b'"X";"Y";"Z"\n' + ascii_rows(POINTS).replace(b' ', b';').replace(b'.', b','),
}


def write_las(path, points, point_format=3):
    laspy = pytest.importorskip('laspy')
    pytest.importorskip('lazrs')
    cloud = laspy.create(point_format=point_format)
    cloud.header.offsets, cloud.header.scales = points[0].round(), np.full(3, 0.001)
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(path)
    return path
