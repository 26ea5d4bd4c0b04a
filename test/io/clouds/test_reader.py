import os
import pickle
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cloud_files import PCD_STORAGES, PLY_STORAGES, POINTS, SAMPLES, UTM, npy, pcd, ply, records, scan

from robust_perception.errors import InputError
from robust_perception.io.clouds.reader import read_cloud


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


@pytest.mark.parametrize('name', ['ascii.pcd', 'ascii.ply'])
def test_ascii_clouds_may_have_decimal_commas(read, name):
    np.testing.assert_array_equal(read(name, SAMPLES[name].replace(b'.', b',')), POINTS)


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
    ('a.pcd', pcd('binary').replace(b'H 4', b'H 9999999').replace(b'S 4', b'S 9999999'), 'truncated'),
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


def test_importing_the_readers_loads_no_ros_and_no_heavy_library():
    script = (
        'import sys, robust_perception; before = set(sys.modules);'
        'import robust_perception.io.clouds.reader, robust_perception.io.messages.point_cloud2;'
        'print(*{"rclpy", "sensor_msgs", "open3d", "numba", "laspy", "pye57"} & set(sys.modules) - before)'
    )
    root = Path(__file__).resolve().parents[3]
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
