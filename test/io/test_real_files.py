"""Every public file that is an input, against a plainer reader. test_clouds.py and others have the rest."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from robust_perception import read_cloud, read_graph
from robust_perception.io.matches.cameras import read_camera
from robust_perception.io.matches.reader import read_matches
from robust_perception.io.meshes.reader import read_mesh


def files(data, *patterns):
    found = [sorted(data.glob(pattern)) for pattern in patterns]
    assert all(found)
    return [path for paths in found for path in paths]


def test_text_and_npy_clouds(data):
    for path in files(data, 'matches3d/kitti_*.txt', 'shapes/car_meanShape.txt', 'scans/*/*.npy'):
        assert_array_equal(read_cloud(path), np.load(path) if path.suffix == '.npy' else np.loadtxt(path))


def test_matches_and_calibrations(data):
    for model, pattern, width in ('homography', 'matches2d/*/*.csv', 4), ('shape', 'shapes/*.csv', 5):
        for path in files(data, pattern):
            expected = np.loadtxt(path, delimiter=',', skiprows=1, ndmin=2)[:, :width]
            assert_array_equal(read_matches(model, path).rows, expected)
    path = data / 'matches3d/3dmatch_a.txt'
    assert_array_equal(read_matches('rigid', path).rows, np.loadtxt(path))
    path = data / 'shapes/car_intrinsics.txt'
    assert_array_equal(read_camera(path).matrix, np.loadtxt(path))


def test_graphs(data):
    for path in files(data, 'graphs/**/*.g2o', 'graphs/*.graph'):
        lines = [line.split() for line in path.read_text().splitlines()]
        graph, edges = read_graph(path), [words for words in lines if words and 'EDGE' in words[0]]
        assert [[str(graph.keys[end]) for end in ends] for ends in graph.edges] == [w[1:3] for w in edges]
        assert graph.measurements[:, :2, 3].tolist() == [[float(w[3]), float(w[4])] for w in edges]
        assert not graph.skipped


def test_meshes(data):
    def area(corners):
        return np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1).sum()

    for path in files(data, 'meshes/*.obj', 'meshes/*.ply'):
        lines = [words for line in path.read_text().splitlines() if (words := line.split())]
        if path.suffix == '.obj':
            points = np.array([words[1:] for words in lines if words[0] == 'v'], float)
            numbers = [[int(each.split('/')[0]) - 1 for each in w[1:]] for w in lines if w[0] == 'f']
        else:
            points, numbers = read_cloud(path), [list(map(int, w[1:])) for w in lines if w[0] == '3']
        vertices, faces = read_mesh(path)
        assert_allclose(area(vertices[faces]), area(points[np.unique(np.sort(numbers), axis=0)]))
