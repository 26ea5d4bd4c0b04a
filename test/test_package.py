import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import robust_perception as rp

PACKAGE = Path(rp.__file__).parent
LAYERS = ['kernels', 'geometry', 'problems', 'estimators', 'search', 'fitting', 'scans', 'graph']
LAYERS += ['io', 'simulation', 'slam', 'keypoints', 'parameters', 'report', 'survey', 'replay']
LAYERS += ['nodes', 'demo', 'cli']
PEERS = 'kiss_matcher', 'kiss_icp', 'small_gicp', 'gtsam', 'poselib'


def imports_of(source, folder):
    """Each as its dotted parts. A name taken from the package's top counts as the module that defines it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split('.') for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name('.' * node.level + (node.module or ''), folder)
            for alias in node.names:
                name = rp._HOMES.get(alias.name, alias.name) if module == rp.__name__ else alias.name
                yield f'{module}.{name}'.split('.')


def forbidden_imports(source, *folders):
    """A module beside the folders may import only the first of them."""
    later = LAYERS[LAYERS.index(folders[0]) + 1 :] if folders else LAYERS[1:]
    with_ros = folders[:1] == ('nodes',) or folders == ('demo', 'clients')
    for top, *rest in imports_of(source, '.'.join([rp.__name__, *folders])):
        # The bare package would reach every folder through its exports.
        upward = top == rp.__name__ and (not rest or rest[0] in later)
        if upward or top in PEERS or (top == 'rclpy' and not with_ros):
            yield '.'.join([top, *rest])


def test_a_folder_imports_only_earlier_ones_and_only_nodes_and_their_clients_import_rclpy():
    assert {path.parent.name for path in PACKAGE.glob('*/__init__.py')} == set(LAYERS)
    for path in set(PACKAGE.rglob('*.py')) - {PACKAGE / '__init__.py'}:
        assert list(forbidden_imports(path.read_text(), *path.relative_to(PACKAGE).parent.parts)) == [], path


@pytest.mark.parametrize('folders', [(), ('scans',)])
@pytest.mark.parametrize(
    'source',
    [
        'import robust_perception.io.clouds.reader',
        'import robust_perception as rp',
        'from robust_perception import io',
        'from robust_perception import read_cloud',
        'from {}io import clouds',
        'def late():\n    from rclpy.node import Node',
        'import gtsam',
    ],
)
def test_every_form_of_a_forbidden_import_is_caught(source, folders):
    assert list(forbidden_imports(source.format('.' * (len(folders) + 1)), *folders))


def test_the_exports_are_the_promised_ones_and_each_is_documented():
    promised = {'register_scans', 'fit', 'optimize_graph', 'Estimate', 'Problem', 'PoseGraph', 'InputError'}
    promised |= {
        'read_cloud',
        'read_graph',
        'write_graph',
        'fit_many',
        'mesh_rows',
        'pack_matches',
        'Priors',
        'Landmarks',
    }
    assert set(rp.__all__) == promised
    table = (Path(__file__).parents[1] / 'docs/python.md').read_text().partition('\n## ')[0]
    assert set(re.findall(r'`(\w+)`', ''.join(re.findall(r'^\|[^|]*', table, re.M)))) == promised
    for name in promised:
        assert getattr(rp, name).__name__ == name
        assert getattr(rp, name).__doc__
    assert issubclass(rp.InputError, ValueError)


def test_after_the_warm_up_no_method_compiles_anything():
    script = """
import gc, dataclasses, sys, numba, numpy as np, robust_perception as rp
from robust_perception.scans.settings import SCAN_METHODS
from robust_perception.simulation.warm_up import PARTS
from robust_perception.scans.scan import Scan
from robust_perception.scans.tracking import track
from robust_perception.graph.settings import METHOD_NAMES
from robust_perception.simulation.graphs import street_drive
from robust_perception.fitting.applicability import methods_for
from robust_perception.fitting.certificates import can_certify
from robust_perception.problems.catalogue import MODELS
from robust_perception.simulation.matches import PINHOLE, simulated_matches
from town_drive import moved, scan_at

def compiled():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each.py_func.__name__, signature) for each in kernels for signature in each.signatures}

for part in PARTS.values():
    part()
assert 'open3d' not in sys.modules, 'compile and the nodes must do without it'
before = compiled()
for method in SCAN_METHODS:
    rp.register_scans(scan_at(3), scan_at(0).astype('f4'), 0.3, method)
rp.register_scans(scan_at(3), scan_at(0), levelling='none')
track(Scan(scan_at(1), 0.3), Scan(scan_at(0), 0.3, one_view=False), moved(0, 1), 0.2, 0.2)
for planar in (True, False):
    graph = street_drive(np.random.default_rng(1), 120, planar=planar).graph
    graph = dataclasses.replace(graph, odometry=graph.odometry & (graph.edges[:, 0] != 60))
    rp.optimize_graph(graph, trust_odometry=False, certify=True)
    for method in METHOD_NAMES:
        rp.optimize_graph(graph, method)
for model, kind in MODELS.items():
    rows = simulated_matches(model, np.random.default_rng(1), 50, 0.2).rows
    settings = {'intrinsics': PINHOLE.matrix, 'sigma': np.linspace(1, 2, 50), 'estimate_scale': True}
    for method in ('auto', 'adapt_mc', 'ransac'):
        rp.fit(model, np.asfortranarray(rows), method, certify=can_certify(kind), **settings)
    rp.fit_many(model, rows, scores=rows[:, 0], **settings)
    for method in {'gtm', 'tree_search', 'ibco'}.intersection(methods_for(model)):
        for tree in ('a_star', 'fixed_parameter'):
            rp.fit(model, rows, method, tree=tree, deadline=0.3, **settings | {'estimate_scale': False})
print(len(before), compiled() - before)
"""
    result = subprocess.run(
        [sys.executable, '-c', script], cwd=Path(__file__).parent, capture_output=True, text=True
    )
    count, _, late = result.stdout.strip().partition(' ')
    assert late == 'set()', result.stderr
    assert int(count) > 0
