"""The isotropic chordal cost of a pose graph, for which a global optimum can be proved."""

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from robust_perception.graph.factors import Factors


class ChordalEdges(Factors):
    """An edge costs tau |t2 - t1 - R1 t|² + kappa |R2 - R1 R|².

    `whitening` is diagonal, with sqrt(tau) for positions and sqrt(2 kappa) for angles.
    """

    @classmethod
    def like(cls, edges: Factors) -> 'ChordalEdges':
        """With each edge's variances averaged over its positions, and over its angles."""
        variances = np.sum(np.linalg.inv(edges.whitening) ** 2, axis=2)
        for kind in (edges.axes < 3, edges.axes >= 3):
            variances[:, kind] = variances[:, kind].mean(axis=1, keepdims=True)
        whitening = np.eye(len(edges.axes)) / np.sqrt(variances)[:, :, None]
        return cls(edges.ends, exactly_rigid(edges.measurements), whitening)

    @property
    def dims(self) -> int:
        return int(np.count_nonzero(self.axes < 3))

    def _evaluate(self, poses: np.ndarray, derived: int) -> tuple[np.ndarray, np.ndarray]:
        """|R2 - R1 R|² is 8 |v|², with v the vector part of the quaternion between the two."""
        first, second = poses[self.ends[:, 0]], poses[self.ends[:, 1]]
        turns = first[:, :3, :3].transpose(0, 2, 1) @ second[:, :3, :3]
        places = np.einsum('mji,mj->mi', first[:, :3, :3], second[:, :3, 3] - first[:, :3, 3])
        misfits = Rotation.from_matrix(self.measurements[:, :3, :3].transpose(0, 2, 1) @ turns).as_quat()
        errors = np.hstack([places - self.measurements[:, :3, 3], 2 * misfits[:, :3]])
        errors = np.einsum('mij,mj->mi', self.whitening, errors[:, self.axes])
        if not derived:
            return np.ascontiguousarray(errors), np.empty(0)
        jacobians = np.zeros((len(errors), 2, 6, 6))
        spins = misfits[:, 3, None, None] * np.eye(3) + _cross_matrices(misfits[:, :3])
        jacobians[:, 0, :3, :3], jacobians[:, 0, :3, 3:] = -np.eye(3), _cross_matrices(places)
        jacobians[:, 0, 3:, 3:] = -spins @ turns.transpose(0, 2, 1)
        jacobians[:, 1, :3, :3], jacobians[:, 1, 3:, 3:] = turns, spins
        jacobians = self.whitening[:, None] @ jacobians[:, :, self.axes[:, None], self.axes]
        return np.ascontiguousarray(errors), np.ascontiguousarray(jacobians)

    def stacked(self, poses: np.ndarray) -> np.ndarray:
        """(n, dims + 1, dims): each pose's axes, then its position, as rows."""
        return poses[:, : self.dims, [*range(self.dims), 3]].transpose(0, 2, 1)

    def matrix(self, count: int) -> sparse.csr_matrix:
        """Its product with the stacked poses has the cost as its sum of squares."""
        size, edges = self.dims + 1, len(self.ends)
        roots = np.column_stack(
            [*[self.whitening[:, -1, -1] / np.sqrt(2)] * self.dims, self.whitening[:, 0, 0]]
        )
        blocks = np.tile(np.eye(size), (edges, 2, 1, 1))
        blocks[:, 0, :, :-1] = self.stacked(self.measurements)
        blocks[:, 0] *= -1
        blocks *= roots[:, None, :, None]
        layout = (blocks.reshape(-1, size, size), self.ends.ravel(), 2 * np.arange(edges + 1))
        return sparse.bsr_matrix(layout, shape=(edges * size, count * size)).tocsr()


def exactly_rigid(poses: np.ndarray) -> np.ndarray:
    """Without the rounding of a file's few digits."""
    poses = poses.copy()
    poses[:, :3, :3] = Rotation.from_matrix(poses[:, :3, :3]).as_matrix()
    return poses


def _cross_matrices(vectors: np.ndarray) -> np.ndarray:
    return np.cross(np.eye(3), vectors[:, None])
