"""Mutated bytes give each parser a result or an InputError. MUTATIONS=100000 runs it for longer."""

import os
import struct

import numpy as np
import pytest
from cloud_files import PLY_STORAGES, SAMPLES, npy, ply, scan
from front_end_drives import Drive, map_graph, pose_graph, typestore
from recordings import WRITERS, cdr, drive, storage_file

from robust_perception import InputError, read_cloud, read_graph
from robust_perception.io.bags.reader import Bag
from robust_perception.io.graphs.loop_records import HEADER, decode_records
from robust_perception.io.matches.cameras import read_camera
from robust_perception.io.matches.model_files import read_model
from robust_perception.io.matches.reader import read_matches
from robust_perception.io.meshes.reader import read_mesh
from robust_perception.io.messages.graph_reading import read_graph_message
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.parameters.values import ChainValues

pytestmark = pytest.mark.filterwarnings('error')

ROUNDS = int(os.environ.get('MUTATIONS', 120))
PIECES = [
    *(bytes([each]) for each in b'0- \n\r\t",;:#[]{}&*!\xff\0'),
    *(b'', b'nan', b'inf', b'e308', b'9' * 12, b'9' * 400, b'\xff' * 4, b'\xff\xff\xff\x7f', b'!!int '),
    '\xb2\u2003'.encode(),
]
CORNERS = np.array([[0, 0, 0], [2, 0, 0], [1, 0.5, 0], [1, 2, 0]])
TRIANGLE = ' '.join(['1'] * 21)
MATRIX = '[[500.5, 0, 320], [0, 500.5, 240], [0, 0, 1]]'
POSE = '"pose":[1,2,3,0,0,0,1]'


def read_parameters(path):
    ChainValues().read(path)


def read_bag(path):
    with Bag(path) as bag:
        for recorded in bag.messages(bag.topics):
            message = bag.decode(recorded)
            if recorded.topic.type == 'sensor_msgs/msg/PointCloud2':
                decode_points(message)


def read_edges(path):
    graph = read_graph_message(path.name, path.read_bytes())
    return [graph.edge(claim) for claim in graph.claims]


def serialised(build):
    message = build(Drive().links(3))
    return bytes(typestore().serialize_cdr(message, message.__msgtype__))


CASES = {
    read_cloud: {**SAMPLES, 'unnamed.bin': scan(4, 60).tobytes()},
    read_graph: {
        '2d.g2o': 'VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 2 0.5\nFIX 0\nEDGE_SE2 0 1 1 2 0.5 9 1 1 9 1 9\n',
        '3d.g2o': f'VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\nEDGE_SE3:QUAT 0 1 1 2 3 0 0 0.6 0.8 {TRIANGLE}\n',
        'toro.graph': f'VERTEX3 0 0 0 0 0 0 0\nEDGE3 0 1 1 2 3 0.1 0.2 0.3 {TRIANGLE}\n'
        'EDGE3 1 2 1 0 0 0 0 0\n',
        'robot.csv': 'robot_src,pose_src,robot_dst,pose_dst,qx,qy,qz,qw,tx,ty,tz,kappa,tau,is_known_inlier\n'
        '0,0,0,1,0,0,0.6,0.8,1,2,3,1000,10,1\n0,1,1,7,0,0,0,1,1.5,0,0,1000,10,0\n',
    },
    lambda path: read_matches(path.stem, path): {
        'homography.csv': 'Pair\nx1;y1;x2;y2;sigma;note\n1,5;2;3;4;1;"a;b"\n5;6,25;7;8;2;c\n',
        'mesh.csv': 'x1,y1,z1,x2,y2,z2,dx,dy,dz,kind\n1,2,3,4,5,6,,,,point\n1,2,3,4,5,6,0,0,1,plane\n',
        'linear.txt': '1.5 2 3\n4 5 6\n',
        'rigid.npy': npy(np.ones((3, 6))),
        'linear.npy': npy(np.ones(2, [('a1', 'f4'), ('b', 'i2')])),
    },
    read_camera: {
        'camera.yaml': f'%YAML:1.0\nK: !!opencv-matrix\n  data: {MATRIX}\nD: [0.1, 0]\n'
        'binning_x: 2\nroi: {x_offset: 1}\n',
        'camera.txt': MATRIX,
        'camera.npy': npy(np.eye(3)),
    },
    read_model: {'model.json': f'{{"reason": "a", "model": {MATRIX}}}', 'model.txt': 'H\n1,5;0\n0;2\n'},
    read_parameters: {
        'params.yaml': '/**/scan_registration:\n  ros__parameters: &a\n    voxel: 0.3\n'
        '    noise_range: [0.1, 1]\n    base_frame: "b"\n/**:\n  ros__parameters: *a\n'
    },
    read_mesh: {
        **{f'mesh_{storage}.ply': ply(storage, CORNERS) for storage in PLY_STORAGES},
        'mesh.obj': 'v 0 0 0\nv 2 0 0\nv 1 0.5 0\nv 1 2 0\nf 1/1 2//2 3\nf -3 -2 -1 -4\n',
        'text.stl': 'solid\nfacet\nvertex 0 0 0\nvertex 1 0 0\nvertex 0 1.5 0\nendfacet\nendsolid\n',
        'binary.stl': struct.pack('<80xI12x9f2x', 1, *CORNERS[:3].ravel()),
    },
    lambda path: decode_records(path.read_bytes()): {
        'state.jsonl': f'{HEADER.decode()}{{"type":"start","stamp":7,{POSE}}}\n'
        f'{{"type":"loop","stamp":8,"first":"a","second":"b",{POSE},"covariance":{[1] * 36}}}\n'
    },
    read_edges: {'pose_graph': serialised(pose_graph), 'map_graph': serialised(map_graph)},
    read_bag: {'cloud.cdr': cdr(drive(1, 3)[-1][2])},
}
FILES = {name: (read, content) for read, files in CASES.items() for name, content in files.items()}


def mutated(content, random):
    content = bytearray(content)
    for start in random.integers(len(content), size=random.integers(1, 4)):
        piece = PIECES[random.integers(len(PIECES))] if random.random() < 0.7 else random.bytes(1)
        # Binary formats get further with their lengths kept.
        content[start : start + (len(piece) if random.random() < 0.5 else random.integers(3))] = piece
    return content


def count_refusals(read, path, file, rounds):
    read(path)
    content, random, refusals = file.read_bytes(), np.random.default_rng(0), 0
    for _ in range(rounds):
        file.unlink()  # Some file systems flush a file that is overwritten.
        file.write_bytes(mutated(content, random))
        try:
            read(path)
        except InputError:
            refusals += 1
    return refusals


@pytest.mark.parametrize('name', FILES)
def test_a_mutated_file_is_read_or_refused(tmp_path, capfd, name):
    (read, content), path = FILES[name], tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert count_refusals(read, path, path, ROUNDS) > 0
    assert capfd.readouterr() == ('', '')


@pytest.mark.parametrize('kind', ['plain.bag', 'unchunked.mcap', 'lz4.mcap', 'sqlite', 'metadata'])
def test_a_mutated_bag_is_read_or_refused(tmp_path, capfd, kind):
    path = WRITERS.get(kind, WRITERS['sqlite'])(tmp_path / kind, drive(2, 3))
    count_refusals(
        read_bag, path, path / 'metadata.yaml' if kind == 'metadata' else storage_file(path), ROUNDS // 10
    )
    assert capfd.readouterr() == ('', '')
