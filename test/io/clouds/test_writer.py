import numpy as np
import pytest

from robust_perception import InputError, read_cloud
from robust_perception.io.clouds.writer import float64_warnings, write_cloud

POINTS = np.random.default_rng(0).uniform(-100, 100, (1000, 3))


@pytest.mark.parametrize('name', ['a.pcd', 'a.PLY'])
@pytest.mark.parametrize(('offset', 'size'), [(0, 4), (16_000, 4), (33_000, 8), (5e6, 8)])
def test_a_cloud_comes_back_within_a_millimetre_in_the_smallest_type(tmp_path, name, offset, size):
    write_cloud(tmp_path / name, POINTS + offset)
    assert np.linalg.norm(read_cloud(tmp_path / name) - POINTS - offset, axis=1).max() < 0.001
    assert (tmp_path / name).stat().st_size // POINTS.size == size


@pytest.mark.parametrize('name', ['a.pcd', 'a.ply'])
@pytest.mark.parametrize('offset', [0, 5e6])
def test_open3d_reads_it_or_else_there_is_a_warning(tmp_path, name, offset):
    open3d = pytest.importorskip('open3d')
    write_cloud(tmp_path / name, POINTS + offset)
    points = open3d.t.io.read_point_cloud(str(tmp_path / name)).point.positions.numpy()
    np.testing.assert_array_equal(points, read_cloud(tmp_path / name))
    warned = float64_warnings(tmp_path / name, POINTS + offset, '--ply')
    assert bool(warned) == (name == 'a.pcd' and offset > 0)
    assert warned or np.array_equal(open3d.io.read_point_cloud(str(tmp_path / name)).points, points)


@pytest.mark.parametrize(('name', 'points'), [('a.las', POINTS), ('a.pcd', POINTS.T)])
def test_a_refused_write_leaves_the_old_file(tmp_path, name, points):
    (tmp_path / name).write_text('old')
    with pytest.raises(InputError, match=f'cannot write .*{name}'):
        write_cloud(tmp_path / name, points)
    assert (tmp_path / name).read_text() == 'old'
