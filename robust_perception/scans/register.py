"""Register two clouds given as arrays."""

import time
from dataclasses import replace
from functools import partial
from operator import length_hint
from typing import Any

import numpy as np

from robust_perception.arrays import as_direction, as_numbers, as_points
from robust_perception.compiled import together
from robust_perception.errors import InputError
from robust_perception.estimate import Estimate, Refusal
from robust_perception.geometry.poses import inverse, transform
from robust_perception.limits import check_count
from robust_perception.scans.alignment import Alignment, in_voxels
from robust_perception.scans.evidence import TOUCHING
from robust_perception.scans.global_search import search
from robust_perception.scans.kd_tree import nearest
from robust_perception.scans.map_search import MapSearch, placed, rows_near, wider
from robust_perception.scans.planar.flatness import choose_planar_voxel, is_flat
from robust_perception.scans.planar.register import register_flat, shows_lines
from robust_perception.scans.preparation import choose_voxel, kept, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.usability import too_few_points, unusable

# Overlap is a share of the source, so a source this many times the target's size swaps roles with it.
_MAP_RATIO = 3
# In a map of more voxels than this, the search of the whole is slow and seldom finds the true matches.
_SEARCHABLE = 1_000_000


def register_scans(
    source: Any,
    target: Any,
    voxel: float | None = None,
    method: str = 'auto',
    *,
    source_up: Any = None,
    target_up: Any = None,
    **settings: Any,
) -> Estimate:
    """The pose that maps the (N, 3) cloud `source` into `target`, found with no initial guess.

    Clouds of shape (N, 2), and flat ones, are 2D scans. Their pose is 4x4 too, and turns about z.
    `source_up` and `target_up` point against gravity in each cloud's frame, where that is known.
    The estimate's `inliers` are the source points that land on the target.
    """
    started = time.perf_counter()
    chosen = ScanSettings.from_values(dict(settings, voxel=voxel, method=method))
    source, target = _cloud('source', source), _cloud('target', target)
    ups = as_direction('source_up', source_up), as_direction('target_up', target_up)
    source_used, target_used = usable_points(source, chosen), usable_points(target, chosen)

    estimate = _register(kept(source, source_used), kept(target, target_used), ups, chosen)
    inliers = np.zeros(len(source), bool)
    inliers[source_used] = estimate.inliers
    dropped = int(np.count_nonzero(~source_used) + np.count_nonzero(~target_used))
    details = {**estimate.details, 'dropped': dropped}
    return replace(estimate, inliers=inliers, details=details, seconds=time.perf_counter() - started)


def _cloud(name: str, values: Any) -> np.ndarray:
    values = as_points(values)
    check_count(name, length_hint(values), 'points')
    numbers = as_numbers(name, values)
    if numbers.ndim == 2 and numbers.shape[1] == 2:
        return np.column_stack([numbers, np.zeros(len(numbers))])
    if numbers.shape[1:] != (3,) and numbers.shape != (0,):
        raise InputError(f'{name} must have shape (N, 3) with columns x y z, or (N, 2), not {numbers.shape}')
    return numbers.reshape(-1, 3)


def _register(
    source_points: np.ndarray, target_points: np.ndarray, ups: tuple[Any, Any], settings: ScanSettings
) -> Estimate:
    def refused(refusal: Refusal, **details: float) -> Estimate:
        inliers, bound = np.zeros(len(source_points), bool), settings.noise_bound or None
        return Estimate(**refusal._asdict(), inliers=inliers, noise_bound=bound, details=details)

    points = source_points, target_points
    are_planar = list(map(shows_lines, points))
    is_planar = any(are_planar)
    for name, cloud in zip(('source', 'target'), points, strict=True):
        if refusal := too_few_points(cloud, name, is_planar and is_flat(cloud), settings):
            return refused(refusal)
    if is_planar and not all(map(is_flat, points)):
        kinds = ('2D', '3D') if are_planar[0] else ('3D', '2D')
        return refused(Refusal('degenerate', 'the source is {}, and the target is {}'.format(*kinds)))
    voxel = settings.voxel or (choose_planar_voxel if is_planar else choose_voxel)(min(points, key=len))
    found = (register_flat if is_planar else _register_solid)(points, ups, voxel, settings)
    if isinstance(found, Refusal):
        return refused(found, voxel=voxel, **found.figures)

    result, inliers = found
    return Estimate(
        status='ok',
        reason=f'{result.overlap:.0%} of the surfaces agree, and no other pose comes close',
        model=result.pose,
        inliers=inliers,
        noise_bound=result.noise_bound,
        covariance=result.covariance,
        certified=result.gap == 0,
        gap=result.gap,
        details={
            'solved_by': result.solved_by,
            'voxel': voxel,
            'levelled': result.levelled,
            'matches': result.matches,
            'true_matches': len(result.true_matches),
            'overlap': result.overlap,
            'conflict': result.conflict,
        },
    )


def _register_solid(
    points: tuple[np.ndarray, np.ndarray], ups: tuple[Any, Any], voxel: float, settings: ScanSettings
) -> tuple[Alignment, np.ndarray] | Refusal:
    clouds = _Clouds(*points, ups if settings.levelling == 'auto' else (None, None), voxel)
    result = _search_by_retrieval(clouds, settings) or _search_from_smaller(*clouds.scans, settings)
    return result if isinstance(result, Refusal) else (result, clouds.landing(result.pose))


class _Clouds:
    """The source and the target. A map is prepared as a whole only if something asks for that."""

    def __init__(self, source: np.ndarray, target: np.ndarray, ups: tuple[Any, Any], voxel: float) -> None:
        self.points, self.ups, self.voxel = (source, target), ups, voxel
        self._scans: dict[int, Scan] = {}

    def scan(self, side: int) -> Scan:
        if side not in self._scans:
            self._scans[side] = _prepared(self.points[side], self.ups[side], self.voxel)
        return self._scans[side]

    @property
    def scans(self) -> tuple[Scan, Scan]:
        larger = int(len(self.points[0]) <= len(self.points[1]))
        together(partial(self.scan, larger), partial(self.scan, 1 - larger))
        return self.scan(0), self.scan(1)

    def landing(self, pose: np.ndarray) -> np.ndarray:
        """Which of the source's points land on the target."""
        rows: list[Any] = [slice(None), slice(None)]
        scans = dict(self._scans)
        for side, onto in (0, inverse(pose)), (1, pose):
            if side not in scans:
                rows[side] = rows_near(self.points[side], placed(scans[1 - side], onto), self.voxel)
                scans[side] = Scan(self.points[side][rows[side]], self.voxel)
        source, target = scans[0], scans[1]
        moved = transform(in_voxels(source, target, pose), source.surface.points)
        inliers = np.zeros(len(self.points[0]), bool)
        inliers[rows[0]] = (nearest(target.surface.tree, moved, TOUCHING) >= 0)[source.surface.rows]
        return inliers


def _search_by_retrieval(clouds: _Clouds, settings: ScanSettings) -> Alignment | Refusal | None:
    """None leaves it to the search of the whole clouds."""
    wide = wider(*clouds.points)
    if wide is None or settings.levelling == 'none':
        return None
    scan, in_map = clouds.scan(1 - wide), MapSearch(clouds.points[wide], clouds.ups[wide], clouds.voxel)
    searchable = len(in_map.index) <= _SEARCHABLE
    # Crops would lose the empty space that a single view saw.
    if searchable and (clouds.scan(wide).has_view or len(clouds.scan(wide)) <= _MAP_RATIO * len(scan)):
        return None
    result = unusable(scan, 'source' if wide else 'target') or in_map.run(scan, settings)
    if isinstance(result, Refusal):
        return None if searchable and result.status == 'no_consensus' else result
    return result if wide else result.reversed()


def _prepared(points: np.ndarray, up: np.ndarray | None, voxel: float) -> Scan:
    """With the parts that every search needs, so that both clouds get them at the same time."""
    scan = Scan(points, voxel, up)
    _ = scan.up, scan.free_space, scan.surface.salience
    return scan


def _search_from_smaller(source: Scan, target: Scan, settings: ScanSettings) -> Alignment | Refusal:
    if len(source) <= _MAP_RATIO * len(target):
        return unusable(source, 'source') or search(source, target, settings)
    result = unusable(target, 'target') or search(target, source, settings)
    return result if isinstance(result, Refusal) else result.reversed()
