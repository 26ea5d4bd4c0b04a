"""The public pose graphs, clean and spoiled, and the error of a solution."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import robust_perception as rp
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.network import Network

_NEAREST_SURVEY_SECONDS = 0.1


def spoiled(data: Path, name: str, mode: str, rate: float, seed: int) -> tuple[rp.PoseGraph, np.ndarray]:
    """The graph with false loops put in by the script beside the data folder, and a mask of those."""
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, 'spoiled.g2o')
        command = [sys.executable, data.parent / 'tools/spoil_graph.py', data / f'graphs/{name}.g2o', target]
        subprocess.run([*command, f'--mode={mode}', f'--rate={rate}', f'--seed={seed}'], check=True)
        graph, rows = rp.read_graph(target), Path(f'{target}.false').read_text().split()
    return graph, np.isin(np.arange(len(graph.edges)), np.array(rows, int))


def least_squares(graph: rp.PoseGraph, rows: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """The optimum of these edges with their stated weights, and nothing rejected."""
    fields = ('edges', 'measurements', 'information', 'odometry')
    network = Network(replace(graph, **{name: getattr(graph, name)[rows] for name in fields}))
    solver = LeastSquares(network.count, network.edges)
    start = (
        solver.relaxed(network.edges, network.dead_reckoning) if start is None else start[network.pose_order]
    )
    return solver.minimise(network.edges, start, 1e-9).poses[network.pose_rank]


def aligned_error(points: np.ndarray, truth: np.ndarray) -> float:
    """The RMS distance after the best rigid alignment."""
    points, truth = points - points.mean(axis=0), truth - truth.mean(axis=0)
    turned = Rotation.align_vectors(truth, points)[0].apply(points)
    return float(np.sqrt(np.mean(np.sum((turned - truth) ** 2, axis=1))))


def bicocca_survey(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The poses that lie close in time to a surveyed one, and the surveyed positions."""
    folder = data / 'graphs/bicocca'
    stamps = np.loadtxt(folder / 'B25b_timestamps.txt')
    survey = np.loadtxt(folder / 'Bicocca_2009-02-25b-GT-extended.csv', delimiter=',', usecols=(0, 1, 2))
    nearest = np.searchsorted((survey[1:, 0] + survey[:-1, 0]) / 2, stamps)
    places = np.flatnonzero(np.abs(survey[nearest, 0] - stamps) <= _NEAREST_SURVEY_SECONDS)
    return places, np.pad(survey[nearest[places], 1:], ((0, 0), (0, 1)))


def error_of(poses: np.ndarray | None, graph: rp.PoseGraph, false: np.ndarray) -> float:
    """The aligned error against least squares on the true edges. A refusal is infinitely far off."""
    if poses is None:
        return np.inf
    return aligned_error(poses[:, :3, 3], least_squares(graph, ~false)[:, :3, 3])
