"""Where in a large map a scan may have been taken: plans from above propose, and a rough ICP ranks."""

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import UP, levelling_rotation, make_pose
from robust_perception.scans.downsampling import downsample_to_voxels
from robust_perception.scans.kd_tree import build_tree, nearest
from robust_perception.scans.map_plan import CELL, MapPlan
from robust_perception.scans.scan import Scan
from robust_perception.scans.verification import same_pose

# In voxels from the map's middle. Anything farther is a stray, and would not fit a key.
_FARTHEST = 1e6
# So many peaks of the plan, at so many heights in all, are aligned by so many of the scan's points.
_PEAKS, _STARTS, _SAMPLE = 200, 400, 300
# The sine of the largest angle between a wall's normal and the horizon.
_UPRIGHT = 0.7
# How far each step of ICP looks for a partner, in voxels. A peak is off by up to a cell.
_REACHES = 4.0, 4.0, 3.0, 3.0, 2.0, 2.0, 1.5, 1.5
_ON_PLANE = 0.3
# Of the best height's votes, the share that makes another worth a start.
_STOREY = 0.7
# Of the best pose's agreement. Verification would give the best a lead of 2.5 over a pose at this share.
_FAR_BELOW = 0.5


class MapIndex:
    def __init__(self, points: np.ndarray, voxel: float) -> None:
        """`points` are usable and not empty, with z roughly up."""
        self._voxel = voxel
        self._origin = np.median(points[:: 1 + len(points) // 2000].astype(float), axis=0)
        points = downsample_to_voxels(points, self._origin, voxel)[0]
        if not -_FARTHEST < points.min() <= points.max() < _FARTHEST:
            points = points[np.abs(points).max(axis=1) < _FARTHEST]
        self._plan, self._tree = MapPlan(points), build_tree(points)[0]
        columns = _columns(points)
        order = np.argsort(columns)
        self._columns, self._heights = columns[order], points[order, 2].astype(np.float32)

    def __len__(self) -> int:
        return len(self._heights)

    def places_like(self, scan: Scan, count: int) -> list[np.ndarray]:
        """Up to `count` distinct positions where the scan's sensor may be, the likeliest first."""
        places: list[np.ndarray] = []
        for pose in self.poses_like(scan, _PEAKS):
            if all(np.linalg.norm(pose[:3, 3] - each) > CELL * self._voxel for each in places):
                places.append(pose[:3, 3])
        return places[:count]

    def poses_like(self, scan: Scan, count: int) -> list[np.ndarray]:
        """Distinct rough poses of the scan in the map, the likeliest first. None has been verified."""
        surface, level = scan.surface, np.eye(3) if scan.up is None else levelling_rotation(scan.up)
        scale = surface.voxel / self._voxel
        points, normals = scale * surface.points @ level.T, surface.normals @ level.T
        upright = np.abs(normals[:, 2]) < _UPRIGHT
        turns, shifts = self._plan.peaks(points[upright, 0] + 1j * points[upright, 1], _PEAKS)
        if not len(turns) or not surface.reliability.any():
            return []
        rows = surface.balanced_sample(_SAMPLE)
        points, normals = points[rows], normals[rows]
        rotations = Rotation.from_rotvec(np.outer(np.angle(turns), UP)).as_matrix()
        shifts = np.column_stack([shifts.real, shifts.imag, np.zeros(len(shifts))])
        lifts = [self._lifts(each) for each in points @ rotations.swapaxes(1, 2) + shifts[:, None]]
        rows = np.repeat(np.arange(len(lifts)), list(map(len, lifts)))[:_STARTS]
        if not len(rows):
            return []
        rotations, shifts = rotations[rows], shifts[rows] + np.outer(np.concatenate(lifts)[:_STARTS], UP)
        rotations, shifts, scores = self._aligned(points, normals, rotations, shifts)

        poses: list[np.ndarray] = []
        for row in np.argsort(-scores)[: np.count_nonzero(scores > _FAR_BELOW * scores.max())]:
            pose = make_pose(rotations[row] @ level, shifts[row] / scale)
            if len(poses) < count and not any(same_pose(scan, pose, each) for each in poses):
                poses.append(pose)
        for pose in poses:
            pose[:3, 3] = surface.voxel * pose[:3, 3] + self._origin - pose[:3, :3] @ surface.origin
        return poses

    def _lifts(self, points: np.ndarray) -> np.ndarray:
        """The rises that put most of the points at a height where their column of the map is occupied.

        There is one for each storey of a building.
        """
        columns = _columns(points)
        first, last = (np.searchsorted(self._columns, columns, side) for side in ('left', 'right'))
        counts = last - first
        owners = np.repeat(np.arange(len(points)), counts)
        if not len(owners):
            return np.empty(0)
        rows = np.arange(len(owners)) + (last - np.cumsum(counts))[owners]
        rises = np.rint(self._heights[rows] - points[owners, 2]).astype(int)
        lowest = rises.min() - 1
        votes = np.convolve(np.bincount(rises - lowest, 1 / np.sqrt(counts[owners])), (1, 2, 1))[1:]
        peaks = (votes > np.roll(votes, 1)) & (votes >= np.roll(votes, -1)) & (votes > _STOREY * votes.max())
        return np.flatnonzero(peaks) + lowest

    def _aligned(
        self, points: np.ndarray, normals: np.ndarray, rotations: np.ndarray, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ICP from all starts at once, on the scan's planes, and the agreement in the weakest direction."""
        jacobian = np.hstack([normals, np.cross(points, normals)])
        products = (jacobian[:, :, None] * jacobian[:, None]).reshape(len(points), -1)
        # Holds still whatever the partners leave free.
        damping = 1e-3 * np.diag(np.sum(jacobian**2, axis=0) + 1)
        for reach in _REACHES:
            moved = points @ rotations.swapaxes(1, 2) + shifts[:, None]
            partners = nearest(self._tree, moved.reshape(-1, 3), reach).reshape(len(moved), -1)
            errors = np.sum((self._tree.points[partners] - moved) @ rotations * normals, axis=2)
            weights = (partners >= 0) / (1 + (2 * errors / reach) ** 2) ** 2
            information = (weights @ products).reshape(-1, 6, 6) + damping
            steps = np.linalg.solve(information, ((weights * errors) @ jacobian)[..., None])
            shifts = shifts + (rotations @ steps[:, :3])[..., 0]
            rotations = rotations @ Rotation.from_rotvec(steps[:, 3:, 0]).as_matrix()
        agreeing = (((partners >= 0) & (np.abs(errors) < _ON_PLANE)) @ products).reshape(-1, 6, 6)[:, :3, :3]
        shares = np.linalg.eigvals(np.linalg.solve(normals.T @ normals + np.eye(3), agreeing)).real
        return rotations, shifts, shares.min(axis=1)


def _columns(points: np.ndarray) -> np.ndarray:
    x, y = np.floor(points[:, :2] / 2).astype(np.int64).T
    return (x << 32) + y
