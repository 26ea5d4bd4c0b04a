import ast
import subprocess
import sys
from pathlib import Path

import robust_perception as rp

PACKAGE = Path(rp.__file__).parent
LAYERS = ['geometry', 'problems', 'estimators', 'search', 'fitting', 'scans', 'graph', 'simulation', 'io']
LAYERS += ['pipelines', 'nodes', 'cli']


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split('.') for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split('.')


def test_a_folder_imports_only_earlier_ones_and_only_nodes_import_rclpy():
    assert {path.parent.name for path in PACKAGE.glob('*/__init__.py')} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob('*.py'):
            for top, *rest in imports_of(path):
                assert top != 'rclpy' or layer == 'nodes', path
                assert top != 'robust_perception' or rest[0] not in LAYERS[rank + 1 :], path


def test_every_exported_name_loads():
    assert [getattr(rp, name).__name__ for name in rp.__all__] == rp.__all__
    assert issubclass(rp.InputError, ValueError)


def test_after_the_warm_up_no_method_compiles_anything():
    script = """
import gc, dataclasses, numba, numpy as np, robust_perception as rp
from robust_perception.scans.settings import SCAN_METHODS
from robust_perception.pipelines.warm_up import warm_up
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

warm_up()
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
