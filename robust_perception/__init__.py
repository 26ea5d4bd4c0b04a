"""Outlier-robust registration for robots whose measurements are mostly wrong.

The names in `__all__` are the public interface. Submodules are private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robust_perception.errors import InputError
    from robust_perception.estimate import Estimate
    from robust_perception.fitting.fit import fit
    from robust_perception.fitting.many.fit_many import fit_many
    from robust_perception.graph.landmarks import Landmarks
    from robust_perception.graph.optimize import optimize_graph
    from robust_perception.graph.pose_graph import PoseGraph
    from robust_perception.graph.priors import Priors
    from robust_perception.io.clouds.reader import read_cloud
    from robust_perception.io.graphs.formats import read_graph, write_graph
    from robust_perception.io.matches.columns import pack_matches
    from robust_perception.io.meshes.rows import mesh_rows
    from robust_perception.problems.protocol import Problem
    from robust_perception.scans.register import register_scans

__all__ = [
    'Estimate',
    'InputError',
    'Landmarks',
    'PoseGraph',
    'Priors',
    'Problem',
    'fit',
    'fit_many',
    'mesh_rows',
    'optimize_graph',
    'pack_matches',
    'read_cloud',
    'read_graph',
    'register_scans',
    'write_graph',
]

# Loaded on first use, because numba and scipy take a second to import.
_HOMES = {
    'Estimate': 'estimate',
    'InputError': 'errors',
    'Landmarks': 'graph.landmarks',
    'PoseGraph': 'graph.pose_graph',
    'Priors': 'graph.priors',
    'Problem': 'problems.protocol',
    'fit': 'fitting.fit',
    'fit_many': 'fitting.many.fit_many',
    'mesh_rows': 'io.meshes.rows',
    'optimize_graph': 'graph.optimize',
    'pack_matches': 'io.matches.columns',
    'read_cloud': 'io.clouds.reader',
    'read_graph': 'io.graphs.formats',
    'register_scans': 'scans.register',
    'write_graph': 'io.graphs.formats',
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(import_module(f'{__name__}.{_HOMES[name]}'), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
