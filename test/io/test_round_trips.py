"""What is written from random contents is read back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import robust_perception as rp
from robust_perception.geometry.poses import make_pose
from robust_perception.io.bags.reader import Bag
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.io.messages.point_cloud2 import decode_points

pytestmark = pytest.mark.parametrize('seed', range(8))


def cloud(random):
    points = random.normal(0, 10 ** random.uniform(-3, 7), (random.integers(1, 50), 3))
    return np.where(random.random(points.shape) < 0.05, random.choice([np.nan, np.inf, 0]), points)


def poses(random, count, planar):
    turns = random.normal(0, 2, (count, 3)) * (not planar, not planar, 1)
    shifts = random.normal(0, 10 ** random.uniform(-3, 7), (count, 3)) * (1, 1, not planar)
    return np.array(list(map(make_pose, Rotation.from_rotvec(turns).as_matrix(), shifts)))


def test_clouds(tmp_path, seed):
    points = cloud(random := np.random.default_rng(seed))
    for path in tmp_path / 'a.pcd', tmp_path / 'a.PLY':
        write_cloud(path, points)
        assert_allclose(rp.read_cloud(path), points, rtol=0, atol=0.0005)
    for delimiter, mark in (',', '.'), (';', ','), ('\t', '.'), (' ', ','):
        order = random.permutation(3)
        rows = [np.array(list('XYZ'))[order], *(map(repr, row) for row in points[:, order].tolist())]
        text = random.choice(['\n', '\r\n', '\r']).join(map(delimiter.join, rows)).replace('.', mark)
        (tmp_path / 'a.csv').write_bytes(text.encode(random.choice(['utf-8', 'utf-8-sig', 'utf-16'])))
        assert_array_equal(rp.read_cloud(tmp_path / 'a.csv'), points)


def test_graphs(tmp_path, seed):
    random, planar = np.random.default_rng(seed), seed % 2
    roots = random.normal(size=(20, 6, 6)) * np.reshape([1, 1, *[not planar] * 3, 1], (6, 1))
    graph = rp.PoseGraph(
        keys=tuple(np.sort(random.integers(2**64, size=9, dtype=np.uint64)).tolist()),
        edges=random.integers(9, size=(20, 2)),
        measurements=poses(random, 20, planar),
        information=roots @ roots.swapaxes(1, 2),
        odometry=np.zeros(20),
        poses=poses(random, 9, planar),
    )
    rp.write_graph(tmp_path / 'a.g2o', graph)
    again = rp.read_graph(tmp_path / 'a.g2o')
    assert again.keys == graph.keys
    for name in 'edges', 'measurements', 'information', 'poses':
        assert_allclose(getattr(again, name), getattr(graph, name), rtol=0, atol=1e-14)


def test_bags(tmp_path, seed):
    random = np.random.default_rng(seed)
    clouds = {int(time): cloud(random).astype('f4') for time in random.integers(2 * 10**18, size=4)}
    with BagWriter(tmp_path / 'bag') as writer:
        for time, points in clouds.items():
            writer.write('points', time, messages.cloud(time, 'lidar', points))
    with Bag(tmp_path / 'bag') as bag:
        found = [(each.time, decode_points(bag.decode(each))) for each in bag.messages(['points'])]
    np.testing.assert_equal(found, sorted(clouds.items()))
