"""Point-to-plane ICP against a local map, which moves a pose only in the directions that the scan fixes.

Lengths are in voxels, except in poses and covariances. A step is a shift and then a turn about the sensor,
both in the map's axes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import make_pose, orthonormalised, step_between, stepped
from robust_perception.problems.algebra import eliminate
from robust_perception.scans.local_map import Blocks, LocalMap
from robust_perception.scans.map_terms import (
    BY_TILT,
    ERROR,
    IS_LASTING,
    LEVER,
    TRUST,
    WEIGHT,
    motion_of,
    partners_of,
    patch_products,
    products,
    terms_of,
    trust_facing,
)
from robust_perception.scans.principal_shares import principal_shares
from robust_perception.scans.refinement import STALE, Stage, apply_step
from robust_perception.scans.uncertainty import jackknife

COARSE = Stage(300, 6.0, 0.7, 6, 0.1), Stage(500, 3.0, 0.25, 6, 0.03)
_FINE = Stage(3000, 1.5, 0.06, 12, 0.005)
# If less of a motion than this crosses the surfaces, noisy normals alone could be what resists it.
# It is then fixed only if so many points on good planes face it within 45 degrees.
_WEAK, _FEWEST_FACING = 0.005, 6.0
# A guess holds a rough pose as this share of the points would, and is never surer than the second.
_TETHER, _LEAST_PRIOR = 0.001, np.repeat([0.3, 0.03], 3)
_PATCHES = 40
# Errors that all patches share, as the planes of a sparse map do, in voxels and in radians.
_SHARED_SHIFT, _SHARED_TURN = 0.001, 1.3e-4


class MapFit(NamedTuple):
    pose: np.ndarray
    fixed: np.ndarray
    free: np.ndarray
    """Columns of steps, in metres and radians, that the scan resists and that it does not."""
    terms: np.ndarray
    voxel: float
    stated: np.ndarray | None = None
    """The covariance of a 2D scan's fit, which keeps no terms."""

    def covariance(self) -> np.ndarray:
        """It says nothing of the free directions."""
        if self.stated is not None:
            return self.stated
        terms, used = self.terms, np.flatnonzero(self.terms[WEIGHT])
        order = used[np.argsort(np.arctan2(terms[LEVER + 1], terms[LEVER], dtype=np.float32).take(used))]
        basis = np.zeros((ERROR + 1, self.fixed.shape[1] + 1))
        basis[:ERROR, :-1], basis[ERROR, -1] = self.fixed / _units(self.voxel)[:, None], 1
        moments = basis.T @ patch_products(terms, order, _PATCHES) @ basis
        covariance = self.fixed @ jackknife(moments, len(used)) @ self.fixed.T
        return covariance + np.diag(np.repeat([_SHARED_SHIFT * self.voxel, _SHARED_TURN], 3) ** 2)

    def carried_by(self, predicted: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pose, moved in its free directions towards a prediction, and its covariance in those."""
        if not self.free.size:
            return self.pose, np.zeros((6, 6))
        weighted = np.linalg.solve(covariance, self.free).T
        spread = self.free @ np.linalg.inv(weighted @ self.free)
        return stepped(
            self.pose, spread @ weighted @ step_between(self.pose, predicted)
        ), spread @ self.free.T

    def by_lasting(self) -> 'MapFit':
        """With only the surfaces that are known to stay where they are."""
        terms = _only(self.terms, self.terms[IS_LASTING])
        return _fit(self.pose, *_directions(terms, self.terms), terms, self.voxel)

    def spread_of_support(self, shift: np.ndarray) -> float:
        """How far the points that resist a shift lie from their middle, as a median in metres."""
        points = self.terms[LEVER:, _resist(self.terms, shift) & (self.terms[TRUST] > 0.2)].T * self.voxel
        return (
            float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)))
            if len(points)
            else np.inf
        )

    def tilt(self) -> tuple[float, float]:
        """The information about the angle by which the beams should be raised, and that times the angle."""
        moments = products(self.terms[: BY_TILT + 1], self.terms[WEIGHT])
        shared = moments[:6, 6:]
        left = moments[6:, 6:] - shared.T @ np.linalg.solve(moments[:6, :6] + 1e-6 * np.eye(6), shared)
        return float(left[1, 1]), float(-left[0, 1])


def converge(
    local_map: LocalMap,
    points: np.ndarray,
    guess: np.ndarray,
    covariance: np.ndarray,
    stages: tuple[Stage, ...] = COARSE,
) -> np.ndarray:
    """Bring a pose close. `points` are in metres from the sensor.

    Weak directions stay near the guess. Its covariance also settles whether a narrow view shifts or turns.
    """
    units = _units(local_map.voxel)
    prior = np.linalg.inv(covariance / np.outer(units, units) + np.diag(_LEAST_PRIOR**2))
    pose, travelled = _in_voxels(guess, local_map.voxel), np.zeros(6)
    for stage in stages:
        _converge(
            local_map.blocks, evenly(points, stage.points) / local_map.voxel, stage, prior, pose, travelled
        )
    return _in_voxels(pose, 1 / local_map.voxel)


@kernel
def _converge(
    blocks: Blocks,
    sample: np.ndarray,
    stage: Stage,
    prior: np.ndarray,
    pose: np.ndarray,
    travelled: np.ndarray,
) -> None:
    """Moves the pose, and adds its steps to those `travelled` from the guess."""
    partners, system, moved = np.empty((0, 0)), np.empty((6, 7)), np.inf
    step = system[:, 6]
    for _ in range(stage.steps):
        if moved > STALE:
            partners, moved = partners_of(blocks, sample, pose, stage.reach, 0.0), 0.0
        terms = terms_of(partners, sample, pose, stage.noise)
        moments, motion = products(terms[: ERROR + 1], terms[WEIGHT]), motion_of(terms)
        share = _TETHER * (moments[0, 0] + moments[1, 1] + moments[2, 2])
        for a in range(6):
            system[a, 6] = -moments[a, ERROR]
            for b in range(6):
                tether = prior[a, b] + share * motion[a, b]
                system[a, b] = moments[a, b] + tether
                system[a, 6] -= tether * travelled[b]
        eliminate(system)
        apply_step(pose, step, 1.0)
        square = 0.0
        for a in range(6):
            travelled[a] += step[a]
            for b in range(6):
                square += step[a] * motion[a, b] * step[b]
        if square < stage.settled**2:
            break
        moved += np.sqrt(square)


def polish(
    local_map: LocalMap,
    points: np.ndarray,
    guess: np.ndarray,
    only_lasting: bool = False,
    apart_from: np.ndarray | None = None,
) -> MapFit:
    """By all surfaces, or by the lasting ones, less those that resist the shift `apart_from`."""
    voxel, moved = local_map.voxel, np.inf
    pose, sample = _in_voxels(guess, voxel), evenly(points, _FINE.points) / voxel
    for step in range(_FINE.steps):
        if moved > STALE:
            partners = partners_of(local_map.blocks, sample, pose, _FINE.reach, local_map.travel / voxel)
            moved = 0.0
        terms = every = terms_of(partners, sample, pose, _FINE.noise)
        if only_lasting:
            terms = _only(terms, terms[IS_LASTING])
        if apart_from is not None:
            terms = _only(terms, ~_resist(terms, apart_from))
        if not step:
            fixed, free = _directions(terms, every if only_lasting else None)
        moments = products(terms[: ERROR + 1], terms[WEIGHT])
        hessian = fixed.T @ moments[:6, :6] @ fixed + 1e-9 * np.eye(fixed.shape[1])
        amounts = np.linalg.solve(hessian, -fixed.T @ moments[:6, ERROR])
        pose, length = stepped(pose, fixed @ amounts), (amounts @ amounts) ** 0.5
        if length < _FINE.settled:
            break
        moved += length
    return _fit(orthonormalised(_in_voxels(pose, 1 / voxel)), fixed, free, terms, voxel)


def _directions(terms: np.ndarray, of_all: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The fixed and the free ones. If these are only some of the terms `of_all`, a few are no evidence."""
    trust = terms[TRUST].sum()
    across = products(terms[:ERROR], terms[TRUST]) / (trust + 1e-9)
    shares, directions = principal_shares(across, motion_of(terms))
    is_weak = shares < _WEAK
    if of_all is not None:
        is_weak = shares * trust < max(_WEAK * of_all[TRUST].sum(), _FEWEST_FACING / 2)
    is_fixed = trust_facing(terms, directions.T.copy(), is_weak) >= _FEWEST_FACING
    return directions[:, is_fixed], directions[:, ~is_fixed]


def _fit(pose: np.ndarray, fixed: np.ndarray, free: np.ndarray, terms: np.ndarray, voxel: float) -> MapFit:
    units = _units(voxel)[:, None]
    return MapFit(pose, fixed * units, free * units, terms, voxel)


def _units(voxel: float) -> np.ndarray:
    return np.array([voxel, voxel, voxel, 1.0, 1.0, 1.0])


def _resist(terms: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return 2 * (shift @ terms[:3]) ** 2 > shift @ shift


def _only(terms: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    terms = terms.copy()
    terms[WEIGHT : TRUST + 1] *= chosen
    return terms


def _in_voxels(pose: np.ndarray, voxel: float) -> np.ndarray:
    return make_pose(pose[:3, :3], pose[:3, 3] / voxel)


def evenly(points: np.ndarray, count: int) -> np.ndarray:
    """At most so many. The golden ratio's steps fall in with no pattern of beams."""
    if len(points) <= count:
        return points
    return points.take((_places(count) * (len(points) / count)).astype(int), axis=0)


@lru_cache(8)
def _places(count: int) -> np.ndarray:
    rows = np.arange(count)
    return rows + rows * 0.6180339887 % 1
