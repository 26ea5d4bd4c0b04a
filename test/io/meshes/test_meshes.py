import struct

import numpy as np
import pytest
from cloud_files import PLY_STORAGES, ply

import robust_perception as rp
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, yaw_rotation
from robust_perception.io.meshes.reader import read_mesh
from robust_perception.io.meshes.rows import mesh_rows

pytest.importorskip('open3d')

CORNERS = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)], float)
QUADS = [
    (0, 1, 3, 2),
    (4, 5, 7, 6),
    (0, 1, 5, 4),
    (2, 3, 7, 6),
    (0, 2, 6, 4),
    (1, 3, 7, 5),
]  # Wound both ways.
TRIANGLES = np.array([each for a, b, c, d in QUADS for each in ((a, b, c), (a, c, d))])
UTM = np.array([500_000.123, 5_000_000.456, 7.0])


def lines(form, rows):
    return ''.join(form.format(*row) + '\n' for row in rows)


def cube_file(folder, name, origin=0.0):
    corners = CORNERS + origin
    header = 'ply\nformat ascii 1.0\nelement vertex 8\n' + lines('property double {}', 'xyz')
    header += 'element face 6\nproperty list uchar int vertex_indices\nend_header\n'
    facets = corners[TRIANGLES].reshape(-1, 9)
    facet = 'facet normal 0 0 0\nouter loop\n' + 'vertex {} {} {}\n' * 3 + 'endloop\nendfacet'
    content = {
        'quads.obj': lines('v {} {} {}', corners) + lines('f {}/1 {}//2 {} {} # a face', np.add(QUADS, 1)),
        'relative.OBJ': lines('v {} {} {} 1 0 0', corners) + lines('f {} {} {}', TRIANGLES - 8),
        'text.ply': header + lines('{} {} {}', corners) + lines('4 {} {} {} {}', QUADS),
        'text.stl': 'solid cube\n' + lines(facet, facets) + 'endsolid cube\n',
        'binary.stl': struct.pack('<80sI', b'solid', 12)
        + b''.join(struct.pack('<12x9f2x', *f) for f in facets),
    }[name]
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize('name', ['quads.obj', 'relative.OBJ', 'text.ply', 'text.stl', 'binary.stl'])
def test_points_are_matched_to_faces_sharp_edges_and_corners_even_at_utm(name, tmp_path):
    origin = 0.0 if name == 'binary.stl' else UTM
    points = np.array([[0.3, 0.6, 1.1], [0.5, 0.5, -0.1], [0.3, 1.1, 1.1], [1.1, 1.2, 1.3], [np.nan, 0, 0]])
    pose = make_pose(yaw_rotation(1.0), np.ones(3) * origin)
    cloud = transform(inverse(pose), points + origin)
    rows = mesh_rows(cube_file(tmp_path, name, origin), cloud, pose)
    assert np.array_equal(rows[:4, :3], cloud[:4])
    assert rows[:4, 3:6] - origin == pytest.approx(np.clip(points[:4], 0, 1), abs=1e-6)
    assert np.abs(rows[:4, 6:]).round(6).tolist() == [[0, 0, 1, 2], [0, 0, 1, 2], [1, 0, 0, 1], [0, 0, 0, 0]]
    assert np.isnan(rows[4]).all()


def test_blunt_edges_give_planes_and_a_vertex_along_an_edge_gives_a_line(tmp_path):
    cloud = [[0.3, 1.1, 1.1], [1.1, 1.2, 1.3]]
    assert mesh_rows(cube_file(tmp_path, 'quads.obj'), cloud, sharp_angle=100)[:, 9].tolist() == [2, 2]
    (tmp_path / 'fan.obj').write_text('v 0 0 0\nv 1 0 0\nv 2 0 0\nv 1 1 0\nf 1 2 4\nf 2 3 4\n')
    assert np.abs(mesh_rows(tmp_path / 'fan.obj', [[1, -1, 0]])[0, 6:]).tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize('name', ['quads.obj', 'text.ply', 'text.stl'])
@pytest.mark.parametrize(
    'resave',
    [
        lambda text: text.replace('\n', '\r'),
        lambda text: text.replace('\n', '\r\n', 3),
        lambda text: '\ufeff' + text.replace(' ', '\t'),
        lambda text: text.replace('.', ','),
    ],
)
def test_a_text_mesh_reads_the_same_however_it_was_saved(name, resave, tmp_path):
    path = cube_file(tmp_path, name, 1.25)
    clean = read_mesh(path)
    path.write_bytes(resave(path.read_text()).encode())
    np.testing.assert_equal(read_mesh(path), clean)


@pytest.mark.parametrize('storage', PLY_STORAGES)
@pytest.mark.parametrize('start', range(8))
def test_a_concave_face_keeps_its_area_whichever_corner_comes_first(storage, start, tmp_path):
    outline = np.array([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]])  # A letter U.
    points = np.column_stack([outline, np.ones(8)])
    (tmp_path / 'u.ply').write_bytes(ply(storage, points, [np.roll(range(8), start).tolist()]))
    vertices, faces = read_mesh(tmp_path / 'u.ply')
    first, second, third = vertices[faces.T]
    assert np.linalg.norm(np.cross(second - first, third - first), axis=1).sum() / 2 == 7


POINTS_ONLY = 'ply\nformat ascii 1.0\nelement vertex 1\n' + lines('property float {}', 'xyz') + 'end_header\n'


@pytest.mark.parametrize(
    ('name', 'content', 'words'),
    [
        ('absent.obj', None, 'No such file'),
        ('empty.obj', '', 'empty'),
        ('part.step', 'ISO', r'one of \.obj'),
        ('cloud.ply', POINTS_ONLY + '0 0 0\n', 'no faces'),
        ('short.ply', POINTS_ONLY, 'truncated'),
        ('short.stl', 'solid\nvertex 0 0 0\n', 'truncated'),
        ('two.stl', 'solid\nvertex 0 0 0\nendsolid', 'three vertices'),
        ('word.obj', 'v 0 0 zero\n', 'malformed'),
        ('index.obj', 'v 0 0 0\nf 1 2 3\n', 'not among its 1'),
        ('nan.obj', 'v 0 0 0\nv 1 0 0\nv nan 1 0\nf 1 2 3\n', 'not finite'),
        ('line.obj', 'v 0 0 0\nv 1 0 0\nv 2 0 0\nf 1 2 3\n', 'area'),
    ],
)
def test_a_bad_file_is_named_with_the_cause(name, content, words, tmp_path, capfd):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(rp.InputError, match=f'{name}: .*{words}'):
        mesh_rows(tmp_path / name, [[0, 0, 0]])
    assert capfd.readouterr() == ('', '')


@pytest.mark.parametrize(
    'wrong',
    [{'cloud': [[1, 2]]}, {'pose': np.eye(3)}, {'pose': np.diag([1, 1, -1, 1])}, {'sharp_angle': -1}],
)
def test_a_bad_argument_is_named(wrong, tmp_path):
    with pytest.raises(rp.InputError, match=f'^{next(iter(wrong))} must'):
        mesh_rows(cube_file(tmp_path, 'quads.obj'), **{'cloud': [[0, 0, 0]], **wrong})


def test_a_cluttered_scan_of_a_part_is_aligned_but_clutter_or_a_wrong_guess_is_not(data):
    path, random = data / 'meshes' / 'fandisk.obj', np.random.default_rng(0)
    vertices, faces = read_mesh(path)
    surface = np.einsum('nk,nkj->nj', random.dirichlet([1, 1, 1], 300), vertices[random.choice(faces, 300)])
    clutter = random.uniform(vertices.min(axis=0) - 1, vertices.max(axis=0) + 1, (200, 3))
    truth, centre = inverse(make_pose(yaw_rotation(2.0), UTM)), make_pose(translation=vertices.mean(axis=0))
    cloud = transform(inverse(truth), np.vstack([surface + random.normal(0, 0.005, (300, 3)), clutter]))

    def aligned(points, degrees):
        rough = centre @ make_pose(yaw_rotation(np.radians(degrees))) @ inverse(centre) @ truth
        return rp.fit('mesh', mesh_rows(path, points, rough), 'gnc_tls', 0.02)

    estimate = aligned(cloud, 10)
    assert np.abs(transform(estimate.model, cloud[:300]) - surface).max() < 0.03
    assert pose_error(estimate.model, truth)[1] < 0.3
    assert not aligned(cloud[300:], 4).ok
    assert not aligned(cloud, 90).ok
