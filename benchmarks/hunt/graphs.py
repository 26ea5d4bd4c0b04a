"""A hunt for wrong maps: stretches of the public graphs, with false loops, drift and wrong information."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.hunt.tally import Outcome, hunt, verdict_of
from benchmarks.match_confidence import log_uniform
from benchmarks.real_graphs import aligned_error, least_squares
from robust_perception.geometry.poses import make_pose
from robust_perception.graph.network import Network

TUNED_ON = (
    *('CSAIL.g2o', 'intel.g2o', 'kitti_00.g2o', 'manhattan.g2o', 'manhattanOlson3500.g2o'),
    *('parking-garage.g2o', 'ring.g2o', 'ringCity.g2o', 'sphere2500.g2o'),
)
# Their own loops are not known to be true, so only their odometry is used.
_UNLABELLED = ('bovisa/Bovisa04_odometry_bow_tr.g2o', 'tunnels/robot0_measurements.csv')
HELD_OUT = (
    *('CSAIL_P_toro.graph', 'MIT.g2o', 'bicocca/B25b_0.500.g2o', 'city10000.g2o', 'input_INTEL_g2o.g2o'),
    *('intel_943.g2o', 'kimera_rpgo/ordered.g2o', 'smallGrid3D.g2o', *_UNLABELLED),
)
_KINDS = ('random', 'plausible', 'replaced', 'aliased', 'displaced')
_FALSE_SHARES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_INFORMATION = ('stated', 'stated', 'stated', 'scaled', 'loops scaled', 'identity', 'dropped')
_POSES, _MOST_TRUE, _MOST_FALSE = (150, 1500), 200, 600
_DRIFTS = 0.002, 0.04
_RADIUS, _RUNS, _LEAST_SPAN = 5.0, (4, 20), 20
# A map is right within the larger of these: metres, and a share of its RMS radius.
_TOLERANCE, _TOLERATED_SHARE = 0.5, 0.01
_FIELDS = ('edges', 'measurements', 'information', 'odometry')


class Trial(NamedTuple):
    graph: rp.PoseGraph
    false: np.ndarray
    references: list[np.ndarray]
    """Least squares on the true edges, with the information as it was and as it is misstated."""
    kind: str
    note: str


def main(seed: int = 102, trials: int = 2000) -> bool:
    """The solver was tuned on `TUNED_ON`, with seeds below 102."""
    if (data := data_folder()) is None:
        return True
    return hunt(partial(_outcome, data), seed, trials)


def _outcome(data: Path, random: np.random.Generator) -> Outcome:
    name = str(random.choice(TUNED_ON + HELD_OUT))
    trial = drawn(data, name, random)
    verdict, note = judged(trial, rp.optimize_graph(trial.graph))
    return Outcome(f'{"held out" if name in HELD_OUT else "tuned on"}, {trial.kind}', verdict, note)


def drawn(data: Path, name: str, random: np.random.Generator) -> Trial:
    clean, loops = _stretch(_read(data, name), random), _read(data, name, loops_only=True)
    start = least_squares(clean, np.ones(len(clean.edges), bool))
    kind, share, stated = (random.choice(each) for each in (_KINDS, _FALSE_SHARES, _INFORMATION))
    if clean.odometry.all() and kind in ('replaced', 'displaced'):
        kind = 'random'
    drift = log_uniform(random, *_DRIFTS) * random.integers(2)
    honest, false = _with_false_loops(_drifted(clean, drift, random), loops, start, kind, share, random)
    graph = _misstated(honest, stated, random)
    references = [least_squares(each, ~false, start) for each in (honest, graph)]
    note = (
        f'{name}, {len(graph.keys)} poses, {np.count_nonzero(~false & ~graph.odometry)} true and '
        f'{false.sum()} false loops, drift {drift:.3f}, information {stated}'
    )
    return Trial(graph, false, references, f'{kind} loops' if false.any() else 'no false loop', note)


def judged(trial: Trial, estimate: rp.Estimate) -> tuple[str, str]:
    """The deviations are those of the worst pose: its position's error over its stated RMS error."""
    if not estimate.ok:
        return 'refused', f'{trial.note}: {estimate.reason}'
    places = estimate.model[:, :3, 3]
    sigmas = np.sqrt(np.trace(estimate.covariance[1:, :3, :3], axis1=1, axis2=2))
    error = deviations = np.inf
    for poses in trial.references:
        truth = (estimate.model[0] @ np.linalg.inv(poses[0]) @ poses)[:, :3, 3]
        ratios = np.linalg.norm(places - truth, axis=1)[1:] / sigmas
        error = min(error, aligned_error(places, truth))
        deviations = min(deviations, float(ratios.max()))
    tolerance = max(_TOLERANCE, _TOLERATED_SHARE * np.sqrt(truth.var(axis=0).sum()))
    taken = np.count_nonzero(estimate.inliers & trial.false)
    note = f'{trial.note}: {estimate.reason}, {taken} false, {error:.2f} m off at {deviations:.1f} deviations'
    return verdict_of(True, error <= tolerance, deviations), note


@cache
def _read(data: Path, name: str, loops_only: bool = False) -> rp.PoseGraph:
    """The first stretch of odometry and its loops, or all the file's loops, for false ones to resemble."""
    graph = rp.read_graph(data / 'graphs' / name)
    if loops_only:
        return _rows(graph, ~graph.odometry)
    network = Network(graph)
    count = int(np.count_nonzero(network.chains == 0))
    kept = (graph.edges.max(axis=1) < count) & (graph.odometry | (name not in _UNLABELLED))
    return replace(_rows(graph, kept), keys=range(count), poses=None)


def _stretch(graph: rp.PoseGraph, random: np.random.Generator) -> rp.PoseGraph:
    """Consecutive poses that hold a loop if the graph has any, with a limited number of their loops."""
    count, (early, late) = len(graph.keys), np.sort(graph.edges, axis=1).T
    length, loops = round(log_uniform(random, *_POSES)), np.flatnonzero(~graph.odometry)
    lowest, highest = 0, count
    if len(loops):
        spans = (late - early)[loops]
        loop = random.choice(loops[spans <= max(length, np.quantile(spans, 0.25))])
        length = max(length, late[loop] - early[loop] + _POSES[0])
        lowest, highest = max(0, late[loop] - length + 1), early[loop]
    length = min(length, count)
    first = int(random.integers(min(lowest, count - length), min(highest, count - length) + 1))
    kept = (early >= first) & (late < first + length)
    kept[random.permutation(np.flatnonzero(kept & ~graph.odometry))[_MOST_TRUE:]] = False
    graph = _rows(graph, kept)
    return replace(graph, keys=range(length), edges=graph.edges - first)


def _drifted(graph: rp.PoseGraph, drift: float, random: np.random.Generator) -> rp.PoseGraph:
    """Each step's heading gets this much more noise, and its information says so."""
    steps, turns = graph.odometry, np.zeros((np.count_nonzero(graph.odometry), 3))
    turns[:, 2] = random.normal(0, drift, len(turns))
    measurements, information = graph.measurements.copy(), graph.information.copy()
    measurements[steps, :3, :3] = measurements[steps, :3, :3] @ Rotation.from_rotvec(turns).as_matrix()
    yaw = information[steps, :, 5:]
    information[steps] -= drift**2 * yaw * yaw.transpose(0, 2, 1) / (1 + drift**2 * yaw[:, 5:])
    return replace(graph, measurements=measurements, information=information)


def _with_false_loops(
    graph: rp.PoseGraph,
    real: rp.PoseGraph,
    truth: np.ndarray,
    kind: str,
    share: float,
    random: np.random.Generator,
) -> tuple[rp.PoseGraph, np.ndarray]:
    """About `share` of the loops are false, and come last.

    random: any two poses, and any measurement. plausible: any two poses, and a real loop's measurement.
    replaced: a true loop's poses, and any measurement. aliased: runs of plausible ones that agree.
    displaced: a true loop with one end moved 5 to 30 poses along the path, as in a corridor.
    """
    loops, count = random.permutation(np.flatnonzero(~graph.odometry)), len(graph.keys)
    if kind in ('replaced', 'displaced'):
        source, like = graph, loops[: round(share * len(loops))]
        lost, edges = like, graph.edges[like]
        if kind == 'displaced':
            moves = random.integers(5, 31, len(like)) * random.choice([-1, 1], len(like))
            edges[:, 1] = np.clip(edges[:, 1] + moves, 0, count - 1)
    else:
        if share < 1 and len(loops):
            wanted = min(round(len(loops) * share / (1 - share)), _MOST_FALSE)
            lost = loops[round(wanted * (1 - share) / share) :] if wanted == _MOST_FALSE else loops[:0]
        else:
            wanted, lost = round(log_uniform(random, 1, _MOST_FALSE)) * (share > 0), loops
        source, like = real, random.integers(len(real.edges), size=wanted)
        edges = np.sort(random.integers(count - _RUNS[1] - _LEAST_SPAN, size=(wanted, 2)), axis=1)
        edges[:, 1] += _LEAST_SPAN
    measurements = source.measurements[like]
    if kind in ('random', 'replaced'):
        measurements = _any_poses(random, len(like), graph.planar)
    elif kind == 'aliased':
        steps = np.arange(len(like)) % random.integers(*_RUNS, endpoint=True)
        firsts = np.arange(len(like)) - steps
        starts, edges = edges[firsts], edges[firsts] + steps[:, None]
        along = np.linalg.solve(truth[starts], truth[edges])
        measurements = np.linalg.solve(along[:, 0], measurements[firsts] @ along[:, 1])
    kept = _rows(graph, ~np.isin(np.arange(len(graph.edges)), lost))
    added = edges, measurements, source.information[like], np.zeros(len(like), bool)
    fields = {
        name: np.concatenate([getattr(kept, name), each]) for name, each in zip(_FIELDS, added, strict=True)
    }
    return replace(graph, **fields), np.arange(len(fields['edges'])) >= len(kept.edges)


def _any_poses(random: np.random.Generator, count: int, planar: bool) -> np.ndarray:
    shifts, turns = random.uniform(-_RADIUS, _RADIUS, (count, 3)), random.normal(size=(count, 4))
    if planar:
        shifts[:, 2] = turns[:, :2] = 0
    return make_pose(Rotation.from_quat(turns).as_matrix(), shifts) if count else np.zeros((0, 4, 4))


def _misstated(graph: rp.PoseGraph, how: str, random: np.random.Generator) -> rp.PoseGraph:
    factor = log_uniform(random, 1e-2, 1e2)
    information = {
        'stated': graph.information,
        'scaled': graph.information * factor**2,
        'loops scaled': graph.information * np.where(graph.odometry, 1.0, factor)[:, None, None],
        'identity': np.broadcast_to(np.eye(6), graph.information.shape),
        'dropped': np.zeros(graph.information.shape),
    }
    return replace(graph, information=information[how])


def _rows(graph: rp.PoseGraph, rows: np.ndarray) -> rp.PoseGraph:
    return replace(graph, **{name: getattr(graph, name)[rows] for name in _FIELDS})
