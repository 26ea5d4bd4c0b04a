"""The block Cholesky against sparse libraries, on one Gauss-Newton step whose analysis is already done."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import qdldl
from scipy.sparse import coo_matrix, csc_matrix, diags
from scipy.sparse.linalg import splu

import robust_perception as rp
from benchmarks.data import data_folder
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.linear.cholesky import Factor
from robust_perception.graph.network import Network
from robust_perception.graph.posterior_samples import SAMPLES

_GRAPHS = ('intel', 'city10000', 'parking-garage', 'sphere2500')


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    print('| Graph | Own, ms | SuperLU, ms | QDLDL, ms | Ratio to the faster |\n' + '|---' * 5 + '|')
    ratios = []
    for name in _GRAPHS:
        own, *others = map(_milliseconds, _solvers(Network(rp.read_graph(data / f'graphs/{name}.g2o'))))
        ratios.append(min(others) / own)
        print(f'| {name}', *(f'{each:.1f}' for each in (own, *others)), f'{ratios[-1]:.1f} |', sep=' | ')
    return min(ratios) > 1


def _milliseconds(call: Callable[[], np.ndarray]) -> float:
    return 1000 * min(timeit.repeat(call, number=1, repeat=3))


def _solvers(network: Network) -> list[Callable[[], np.ndarray]]:
    """The libraries get the matrix assembled, while the own time includes that."""
    ends, solver = network.edges.ends, LeastSquares(network.count, network.edges)
    jacobians = network.edges.linearised(network.dead_reckoning)[1]
    size = jacobians.shape[-1]
    right = np.random.default_rng(0).normal(size=(network.count, size, SAMPLES))
    flat = right.reshape(-1, SAMPLES)
    factor = partial(Factor, solver.pattern, ends, jacobians, solver.anchors)
    matrix = _normal_matrix(network.count, ends, jacobians, factor().springs[0])
    analysed = qdldl.Solver(matrix)

    def own() -> np.ndarray:
        return factor().solve_in_place(right.copy()).reshape(flat.shape)

    def superlu() -> np.ndarray:
        return splu(matrix, 'MMD_AT_PLUS_A', diag_pivot_thresh=0, options={'SymmetricMode': True}).solve(flat)

    def ldl() -> np.ndarray:
        analysed.update(matrix)
        return np.column_stack([analysed.solve(column) for column in flat.T])

    for peer in (superlu, ldl):
        np.testing.assert_allclose(peer(), own(), atol=1e-3 * np.abs(own()).max())
    return [own, superlu, ldl]


def _normal_matrix(count: int, ends: np.ndarray, jacobians: np.ndarray, springs: np.ndarray) -> csc_matrix:
    size = jacobians.shape[-1]
    edge, side, row, column = np.indices(jacobians.shape).reshape(4, -1)
    places = edge * size + row, ends[edge, side] * size + column
    stacked = coo_matrix((jacobians.ravel(), places), (len(ends) * size, count * size)).tocsc()
    return csc_matrix(stacked.T @ stacked + diags(np.pad(springs, (0, (count - 1) * size))))
