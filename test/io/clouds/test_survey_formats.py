"""LAS, LAZ and E57."""

import struct
import sys

import numpy as np
import pytest
from cloud_files import write_las
from e57_files import write_e57

from robust_perception import InputError, read_cloud
from robust_perception.geometry.poses import make_pose, transform, yaw_rotation
from robust_perception.io.clouds import e57, las
from robust_perception.io.clouds.reader import count_scans, read_scan

POINTS = np.random.default_rng(0).uniform(-30, 30, (500, 3))
UTM = np.array([634_000.0, 5_185_000.0, 2_900.0])
POSE = make_pose(yaw_rotation(1.0), UTM)


@pytest.mark.parametrize('name', ['a.las', 'a.laz'])
@pytest.mark.parametrize('point_format', [0, 3, 7])
def test_las_keeps_millimetres_at_utm_coordinates(tmp_path, monkeypatch, name, point_format):
    monkeypatch.setattr(las, '_CHUNK_BYTES', 4000)
    points = read_cloud(write_las(tmp_path / name, POINTS + UTM, point_format))
    np.testing.assert_allclose(points, POINTS + UTM, rtol=0, atol=0.00051)


@pytest.mark.parametrize(('name', 'count'), [('tree.las', 11631), ('vz6000.las', 157)])
def test_real_las_files_read_as_their_bytes_say(data, name, count):
    pytest.importorskip('laspy')
    path = data / 'scans/formats' / name
    content = path.read_bytes()
    start, _, _, step = struct.unpack_from('<IIBH', content, 96)
    scales, offsets = np.frombuffer(content, '<f8', 6, 131).reshape(2, 3)
    stored = np.ndarray((count, 3), '<i4', content, start, (step, 4))
    np.testing.assert_allclose(read_cloud(path), stored * scales + offsets, rtol=0, atol=1e-8)


@pytest.mark.parametrize('name', ['a.las', 'a.laz', 'a.e57'])
def test_a_file_cut_anywhere_is_refused(tmp_path, capfd, name):
    path = tmp_path / name
    content = (write_e57(path, [(POINTS, POSE)]) if name == 'a.e57' else write_las(path, POINTS)).read_bytes()
    for size in [20, 200, 300, len(content) // 2, len(content) - 34]:
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=f'{name}: .*truncated'):
            read_cloud(path)
    assert capfd.readouterr() == ('', '')


@pytest.mark.parametrize('name', ['a.las', 'a.laz'])
@pytest.mark.parametrize('field', ['records', 'points', 'scale'])
def test_a_las_header_with_a_wild_number_is_refused(tmp_path, name, field):
    content = bytearray(write_las(tmp_path / name, POINTS).read_bytes())
    offset = {'records': 100, 'points': 107, 'scale': 135}[field]
    content[offset : offset + 4] = b'\xff' * 4
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=r'damaged|truncated|the limit'):
        read_cloud(tmp_path / name)


def test_a_wild_count_of_laz_chunks_does_not_reach_the_decoder_which_would_abort(tmp_path):
    content = bytearray(write_las(tmp_path / 'a.laz', POINTS).read_bytes())
    [table] = struct.unpack_from('<q', content, *struct.unpack_from('<I', content, 96))
    content[table + 4 : table + 8] = b'\xff' * 4
    (tmp_path / 'a.laz').write_bytes(content)
    with pytest.raises(InputError, match='table of compressed chunks'):
        read_cloud(tmp_path / 'a.laz')


def test_a_wild_size_of_a_laz_layer_does_not_reach_the_decoder_either(tmp_path):
    points = np.tile(POINTS, (101, 1))  # Two chunks.
    content = bytearray(write_las(tmp_path / 'a.laz', points, 6).read_bytes())
    np.testing.assert_allclose(read_cloud(tmp_path / 'a.laz'), points, rtol=0, atol=0.00051)
    first_size = struct.unpack_from('<I', content, 96)[0] + 8 + 30 + 4
    content[first_size : first_size + 4] = b'\xff' * 4
    (tmp_path / 'a.laz').write_bytes(content)
    with pytest.raises(InputError, match='false size'):
        read_cloud(tmp_path / 'a.laz')


@pytest.mark.parametrize('spherical', [False, True])
def test_e57_scans_come_together_in_the_files_frame_or_alone_in_their_own(tmp_path, monkeypatch, spherical):
    monkeypatch.setattr(e57, '_CHUNK', 128)
    missing = POINTS.copy()
    missing[7] = np.nan
    path = write_e57(tmp_path / 'a.e57', [(missing, POSE), (POINTS[:0], None), (POINTS[:9], None)], spherical)
    expected = np.vstack([transform(POSE, missing), POINTS[:9]])
    np.testing.assert_allclose(read_cloud(path), expected, rtol=0, atol=1e-6)
    assert count_scans(path) == 3
    np.testing.assert_allclose(read_scan(path, 0), missing, atol=1e-9)
    with pytest.raises(InputError, match='no points'):
        read_scan(path, 1)


def test_a_flipped_bit_in_an_e57_file_is_refused_and_the_file_stays(tmp_path):
    path = write_e57(tmp_path / 'a.e57', [(POINTS, POSE)])
    content = bytearray(path.read_bytes())
    content[5000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r'damaged.*checksum'):
        read_cloud(path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(('name', 'module'), [('a.las', 'laspy'), ('a.laz', 'lazrs'), ('a.e57', 'pye57')])
def test_a_missing_library_is_named_with_the_way_to_install_it(tmp_path, monkeypatch, name, module):
    path = (
        write_e57(tmp_path / name, [(POINTS, None)])
        if name == 'a.e57'
        else write_las(tmp_path / name, POINTS)
    )
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f'pip install {module}'):
        read_cloud(path)
