"""Files past a limit, or that claim more than they hold, read under a cap on memory and time."""

import json
import pickle
import re
import struct
import subprocess
import sys

import numpy as np
import pytest
from cloud_files import POINTS, npy, pcd, ply, write_las
from e57_files import write_e57
from recordings import drive, write_mcap, write_rosbag2

from robust_perception import InputError, limits, read_cloud, read_graph
from robust_perception.io.bags.reader import Bag
from robust_perception.io.matches.cameras import read_camera
from robust_perception.io.matches.model_files import read_model
from robust_perception.io.matches.reader import read_matches
from robust_perception.io.parameter_files import read_sections

CAPPED = """
import json, os, resource, sys
import laspy, lazrs, robust_perception as rp, robust_perception.io.clouds.lzf
from robust_perception.io.matches import cameras
from robust_perception.io.matches import reader as match_files
from robust_perception.io.matches import model_files
from robust_perception.io import parameter_files
from robust_perception.io.bags.reader import Bag

def read_bag(path):
    with Bag(path) as bag:
        list(bag.messages(bag.topics))
        raise rp.InputError(' '.join(bag.damage))

readers = {
    'cloud': rp.read_cloud, 'graph': rp.read_graph, 'bag': read_bag, 'camera': cameras.read_camera,
    'matches': lambda path: match_files.read_matches('homography', path),
    'model': model_files.read_model, 'parameters': parameter_files.read_sections,
}
taken = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()
caps = {resource.RLIMIT_AS: taken + (200 << 20), resource.RLIMIT_CPU: 20, resource.RLIMIT_FSIZE: 1 << 20}
for kind, most in caps.items():
    resource.setrlimit(kind, (most, most))
causes = {}
for name in os.listdir(sys.argv[1]):
    try:
        readers[name.split()[0]](os.path.join(sys.argv[1], name))
    except rp.InputError as error:
        causes[name] = str(error)
print(json.dumps(causes))
"""
LAUGHS = 'a0: &a0 [1, 1]\n' + ''.join(f'a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n' for n in range(30))
CAUSES = {
    'cloud many.pcd': '60,000,000 points, and the limit',
    'cloud many.ply': '60,000,000 points, and the limit',
    'cloud many.npy': '60,000,000 points, and the limit',
    'cloud many.bin': '60,000,000 points, and the limit',
    'cloud many.laz': '60,000,000 points, and the limit',
    'cloud many.xyz': '51,000,000 points, and the limit',
    'cloud huge.xyz': 'bytes, and the limit',
    'cloud large.xyz': 'does not fit in memory',
    'cloud short.pcd': 'truncated',
    'cloud short ascii.pcd': 'truncated',
    'cloud short.ply': 'truncated',
    'cloud short.npy': 'truncated',
    'cloud short.las': 'truncated',
    'cloud short.laz': 'truncated',
    'cloud bomb.pcd': 'cannot hold the 480000000',
    'cloud blank.xyz': 'no rows of numbers',
    'matches many.csv': '2,100,000 matches, and the limit',
    'matches many.npy': '60,000,000 matches, and the limit',
    'graph many.g2o': '2,100,000 poses, and the limit',
    'graph edges.g2o': '5,100,000 edges, and the limit',
    'camera laughs.yaml': 'YAML entries, and the limit',
    'parameters laughs.yaml': 'YAML entries, and the limit',
    'parameters circle.yaml': 'refers to the entry that it is in',
    'model huge.txt': 'bytes of settings, and the limit',
    'bag claim.mcap': 'claims to unpack to 1,099,511,627,776 bytes',
    'bag bomb.mcap.zstd': 'which no recording does',
    'bag laughs': 'metadata.yaml cannot be read',
}


def zeros_in_zstd(size):
    """One frame of blocks that each repeat a byte."""
    block = 1 << 17
    blocks = [struct.pack('<I', block << 3 | 2 | last) for last in [0] * (size // block - 1) + [1]]
    return b'\x28\xb5\x2f\xfd\xc0\x38' + struct.pack('<Q', size) + b''.join(blocks)


def write_files(folder):
    def write(name, content, size=None):
        with open(folder / name, 'wb') as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.truncate(size)  # The rest is a hole, which takes no room.

    for word, count, size in ('many', 60_000_000, 960_000_000), ('short', 40_000_000, None):
        claim = b'%d' % count
        write(f'cloud {word}.pcd', re.sub(rb'(?<=WIDTH )4|(?<=POINTS )4', claim, pcd('binary')), size)
        write(f'cloud {word}.ply', ply('binary_big_endian').replace(b'vertex 4', b'vertex ' + claim), size)
        write(f'cloud {word}.npy', npy(POINTS).replace(b'(4, 3), }       ', b'(%b, 3), }' % claim), size)
        for name in [f'cloud {word}.laz', *['cloud short.las'] * (not size)]:
            content = write_las(folder / name, np.ones((9, 3))).read_bytes()
            write(name, content[:107] + struct.pack('<I', count) + content[111:])
    (folder / 'matches many.npy').symlink_to('cloud many.npy')
    write('cloud short ascii.pcd', re.sub(rb'(?<=WIDTH )4|(?<=POINTS )4', claim, pcd('ascii')))
    header = re.sub(rb'(?<=WIDTH )4|(?<=POINTS )4', claim, pcd('binary_compressed')).split(b'DATA')[0]
    write('cloud bomb.pcd', header + b'DATA binary_compressed\n' + struct.pack('<II9x', 9, 480_000_000))
    write('cloud many.bin', b'1', 960_000_000)
    write('cloud many.xyz', b'1\n' * 51_000_000)
    write('cloud blank.xyz', b'\n' * 40_000_000)
    write('cloud huge.xyz', b'1 2 3\n', 9_000_000_000)
    write('cloud large.xyz', b'1 2 3\n', 1_000_000_000)
    write('matches many.csv', b'1,2,3,4\n' * 2_100_000)
    write('graph many.g2o', b'VERTEX2 0 0 0 0\n' * 2_100_000)
    write('graph edges.g2o', b'EDGE \n' * 5_100_000)
    write('camera laughs.yaml', LAUGHS)
    write('parameters laughs.yaml', LAUGHS)
    write('parameters circle.yaml', 'a: &a [*a]')
    write('model huge.txt', b'1', 1_000_000_000)
    content = write_mcap(folder / 'bag claim.mcap', drive(1), 'zstd').read_bytes()
    size = content.index(b'\4\0\0\0zstd') - 12
    write('bag claim.mcap', content[:size] + struct.pack('<Q', 1 << 40) + content[size + 8 :])
    write('bag bomb.mcap.zstd', zeros_in_zstd(1 << 36))
    (write_rosbag2(folder / 'bag laughs', drive(1)) / 'metadata.yaml').write_text(LAUGHS)


@pytest.fixture(scope='module')
def causes(tmp_path_factory):
    folder = tmp_path_factory.mktemp('limits')
    write_files(folder)
    run = subprocess.run([sys.executable, '-c', CAPPED, folder], capture_output=True, text=True)
    for large in folder.glob('*.*'):
        large.unlink()
    assert (run.returncode, run.stderr) == (0, '')
    return json.loads(run.stdout)


@pytest.mark.parametrize('name', CAUSES)
def test_a_file_is_refused_within_the_caps(causes, name):
    assert CAUSES[name] in causes[name]


def test_a_limit_counts_all_scans_and_all_files_and_admits_its_own_number(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, '_LIMITS', limits._LIMITS | {'points': 7, 'edges': 1})
    (tmp_path / 'a.g2o').write_text('EDGE3 0 1 1 0 0 0 0 0')
    (tmp_path / 'a.xyz').write_text('x y z\n' + '1 2 3\n' * 7)
    assert (len(read_graph(tmp_path / 'a.g2o').edges), len(read_cloud(tmp_path / 'a.xyz'))) == (1, 7)
    with pytest.raises(InputError, match='2 edges, and the limit is 1'):
        read_graph(tmp_path / 'a.g2o', tmp_path / 'a.g2o')
    with pytest.raises(InputError, match='8 points, and the limit is 7'):
        read_cloud(write_e57(tmp_path / 'a.e57', [(np.ones((4, 3)), None)] * 2))


@pytest.mark.parametrize(
    ('limit', 'words'),
    [({'unpacked bytes': 3000}, 'do not unpack'), ({'messages in a chunk': 3}, 'over 3 records')],
)
def test_a_bag_skips_what_unpacks_past_a_limit_and_says_so(tmp_path, monkeypatch, limit, words):
    path, rows = tmp_path / 'bag', drive(3, 1000)
    write_rosbag2(path, rows, compression='message') if 'unpack' in words else write_mcap(path, rows, 'lz4')
    monkeypatch.setattr(limits, '_LIMITS', limits._LIMITS | limit)
    with Bag(path) as bag:
        assert 0 < len(list(bag.messages(bag.topics))) < len(rows)
        assert words in bag.damage[0]


class Toucher:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(
    'read',
    [read_cloud, read_camera, read_model, read_sections, Bag, lambda path: read_matches('rigid', path)],
)
def test_no_file_is_unpickled_and_no_yaml_tag_runs_code(tmp_path, read):
    mark = tmp_path / 'mark'
    tagged = f'k: !!python/object/apply:os.mkdir ["{mark}"]'.encode()
    files = {'a.npy': npy(np.array([Toucher(mark)])), 'b.npy': pickle.dumps(Toucher(mark)), 'c.yaml': tagged}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError):
            read(tmp_path / name)
    assert not mark.exists()
