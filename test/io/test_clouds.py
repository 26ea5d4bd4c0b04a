import io
import os
import pickle
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from robust_perception.errors import InputError
from robust_perception.io.clouds import read_cloud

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


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, content):
        (tmp_path / name).write_bytes(content)
        return read_cloud(tmp_path / name)

    return write_and_read


@pytest.mark.parametrize('name', SAMPLES)
def test_every_format_gives_a_float64_array_that_keeps_non_finite_points(read, name):
    points = read(f'Süd scan [1] {name}'.upper(), SAMPLES[name])
    np.testing.assert_array_equal(points, POINTS)
    assert points.dtype == np.float64
    assert points.flags.writeable
    assert points.flags.c_contiguous


@pytest.mark.parametrize('stores_padding', [True, False])
@pytest.mark.parametrize('storage', PCD_STORAGES)
def test_organised_pcd_with_padding_and_mixed_fields_keeps_float64_precision(read, storage, stores_padding):
    fields = [('ring', '<u2'), ('z', '<f8'), ('pad1', 'u1', 3), ('x', '<f8'), ('normal', '<f4', 3)]
    fields += [('y', '<f8'), ('pad2', 'u1', 4)]
    np.testing.assert_array_equal(read('a.pcd', pcd(storage, UTM, fields, 2, stores_padding)), UTM)


def test_compressed_pcd_expands_overlapping_back_references(read):
    stream = b'\x03' + struct.pack('<f', 2.5) + bytes([7 << 5, 44 - 9, 3])
    header = pcd('binary_compressed').split(b'compressed\n')[0] + b'compressed\n'
    content = header + struct.pack('<II', len(stream), 48) + stream
    np.testing.assert_array_equal(read('a.pcd', content), np.full((4, 3), 2.5))
    with pytest.raises(InputError, match='damaged'):
        read('a.pcd', content[:-1] + b'\x04')  # Now it refers to a byte before the start.


@pytest.mark.parametrize('faces', [(), ((0, 1, 0), (1, 0, 1)), ((0, 1, 0), (0, 1, 0, 1))])
@pytest.mark.parametrize('faces_first', [False, True])
@pytest.mark.parametrize('storage', PLY_STORAGES)
def test_ply_vertices_are_found_among_other_elements(read, storage, faces_first, faces):
    np.testing.assert_array_equal(read('a.ply', ply(storage, UTM, faces, faces_first)), UTM)


@pytest.mark.parametrize('encoding', ['utf-8-sig', 'utf-16', 'utf-16-be'])
@pytest.mark.parametrize('name', ['ascii.pcd', 'ascii.ply'])
def test_ascii_clouds_survive_a_windows_editor(read, name, encoding):
    content = SAMPLES[name].decode().replace('\n', '\r\n').encode(encoding)
    np.testing.assert_array_equal(read(name, content), POINTS)


@pytest.mark.parametrize(
    'array',
    [
        np.asfortranarray(UTM),
        UTM.astype('>f8'),
        np.hstack([UTM, UTM]),
        records(UTM, [(a, 'f8') for a in 'zyx']),
    ],
)
def test_npy_is_read_in_any_memory_layout(read, array):
    np.testing.assert_array_equal(read('a.npy', npy(array)), UTM)


@pytest.mark.parametrize('width', [3, 4])
def test_kitti_width_comes_from_the_content_when_the_size_fits_both(read, width):
    np.testing.assert_array_equal(read('a.bin', scan(width).tobytes()), scan(width)[:, :3])


@pytest.mark.parametrize('width', [3, 4])
def test_kitti_width_is_found_in_a_real_scan_with_alternating_beams(read, data, width):
    points = read_cloud(data / 'scans/velodyne32/source.ply')
    content = np.column_stack([points, np.ones(len(points))])[:, :width].astype('<f4').tobytes()
    np.testing.assert_array_equal(read('a.bin', content), points)


UNREADABLE = [
    ('a.pcd', b'', 'empty'),
    ('a.obj', b'v 1 2 3', 'extension .obj is unknown'),
    ('cloud', b'1 2 3', 'no extension'),
    ('a.LAS', b'LASF', 'truncated: the fields'),
    ('a.laz', ply('ascii'), 'not a LAS'),
    ('a.e57', ply('ascii'), 'not an E57'),
    ('a.pcd', b'version https://git-lfs.github.com/spec/v1\n', 'Git LFS'),
    ('a.pcd', ply('ascii'), 'not a PCD'),
    ('a.pcd', pcd('binary', POINTS[:0]), 'no points'),
    ('a.pcd', pcd('binary').replace(b'x y z', b'x y i'), 'no field z'),
    ('a.pcd', pcd('binary').replace(b'POINTS 4', b'POINTS 3'), 'WIDTH x HEIGHT'),
    ('a.pcd', pcd('binary').replace(b'H 4', b'H 3').replace(b'S 4', b'S 3'), '12 bytes more'),
    ('a.pcd', pcd('binary').replace(b'H 4', b'H 9999999999').replace(b'S 4', b'S 9999999999'), 'truncated'),
    ('a.pcd', pcd('ascii').replace(b'5.5', b'5,5'), "point 4: '5,5' is not a number"),
    ('a.ply', pcd('ascii'), 'not a PLY'),
    ('a.ply', ply('ascii').replace(b'vertex 4', b'point 4'), 'no vertex'),
    ('a.ply', ply('binary_big_endian').replace(b'face 2', b'face 99999999999'), 'truncated'),
    ('a.npy', npy(np.array([{}], object)), 'pickled'),
    ('a.npy', pickle.dumps(POINTS), 'not a NumPy'),
    ('a.npy', npy(POINTS[:, :2]), 'shape'),
    ('a.npy', npy(np.ones((3, 100))), 'transpose'),
    ('a.npy', npy(POINTS.astype(complex)), 'not real numbers'),
    ('a.bin', scan(4).tobytes()[:-12], 'truncated'),  # Whole three-float points.
    ('a.bin', scan(5).tobytes(), 'every 5 floats'),
    ('a.bin', scan(6).tobytes(), 'every 6 floats'),
    ('a.bin', scan(3).astype('<f8').tobytes(), 'KITTI'),
    ('a.bin', scan(3, 4).tobytes(), r'ambiguous.*\.xyz32\.bin'),
    ('a.bin', np.random.default_rng(0).bytes(1600), 'not a KITTI'),
    ('a.bin', b'1.0 2.0 3.0\n' * 5, 'text'),
    ('a.bin', bytes(160), 'only zero'),
    ('a.txt', scan(3).tobytes(), 'binary'),
]


@pytest.mark.parametrize(('name', 'content', 'cause'), UNREADABLE, ids=[case[2] for case in UNREADABLE])
def test_an_unreadable_file_is_named_with_its_cause(read, capfd, name, content, cause):
    with pytest.raises(InputError, match=f'{name}: .*{cause}'):
        read(name, content)
    assert capfd.readouterr() == ('', '')


def test_a_path_that_is_no_regular_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / 'pipe.pcd')
    causes = {'gone.pcd': 'No such file', '.': 'folder', 'pipe.pcd': 'pipe or', 'a\0.pcd': 'not a file name'}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_cloud(tmp_path / name)


@pytest.mark.parametrize('name', [name for name in SAMPLES if name.endswith(('pcd', 'ply', 'npy'))])
def test_a_file_cut_anywhere_is_refused(read, name):
    content = SAMPLES[name]
    # Nothing marks a cut inside the last row of text.
    end = content.rindex(b'\n', 0, -1) if 'ascii' in name else len(content)
    for length in range(end):
        with pytest.raises(InputError):
            read(name, content[:length])


def mutate(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(content) + 1)
        pieces = [b'', rng.bytes(1), rng.bytes(4), b'0', b'9' * 12, b'-', b' ', b'\n', b'"', b',', b'\xff']
        content[start : start + rng.integers(3)] = pieces[rng.integers(len(pieces))]
    return bytes(content)


@pytest.mark.filterwarnings('error')
@pytest.mark.parametrize('name', [*SAMPLES, 'unnamed.bin'])
def test_mutated_bytes_give_points_or_an_input_error(read, capfd, name):
    rng = np.random.default_rng(0)
    original = SAMPLES.get(name, scan(4, 60).tobytes())
    refusals = 0
    for _ in range(300):
        try:
            points = read(name, mutate(original, rng))
        except InputError:
            refusals += 1
        else:
            assert points.shape[1:] == (3,)
            assert len(points) > 0
    assert refusals > 0
    assert capfd.readouterr() == ('', '')


def test_importing_the_readers_loads_no_ros_and_no_heavy_library():
    script = (
        'import sys, robust_perception; before = set(sys.modules);'
        'import robust_perception.io.clouds, robust_perception.io.point_cloud2;'
        'print(*{"rclpy", "sensor_msgs", "open3d", "numba", "laspy", "pye57"} & set(sys.modules) - before)'
    )
    root = Path(__file__).resolve().parents[2]
    assert subprocess.check_output([sys.executable, '-c', script], cwd=root, text=True).strip() == ''


def test_real_pcd_and_ply_files_read_as_open3d_reads_them(data):
    open3d = pytest.importorskip('open3d')
    paths = [*data.glob('scans/*/*.pcd'), *data.glob('scans/*/*.ply'), *data.glob('meshes/*.ply')]
    assert paths
    for path in paths:
        expected = np.asarray(open3d.io.read_point_cloud(str(path)).points)
        assert np.array_equal(read_cloud(path), expected, equal_nan=True), path


def test_real_kitti_scans_read_without_the_help_of_their_names(read, data):
    paths = list(data.glob('scans/*/*.bin'))
    assert paths
    for path in paths:
        expected = np.fromfile(path, '<f4').reshape(-1, 3 if 'xyz32' in path.name else 4)[:, :3]
        np.testing.assert_array_equal(read_cloud(path), expected)
        np.testing.assert_array_equal(read('scan.bin', path.read_bytes()), expected)


def test_a_real_npy_file_reads_as_numpy_reads_it(data):
    path = data / 'scans/3dmatch_demo/src.npy'
    np.testing.assert_array_equal(read_cloud(path), np.load(path))
