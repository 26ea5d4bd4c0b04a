"""The global search in a map far wider than the scan, run on crops round the places that retrieval names."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse, levelling_rotation, make_pose, transform
from robust_perception.scans.alignment import Alignment, in_voxels
from robust_perception.scans.evidence import weigh
from robust_perception.scans.global_search import contenders
from robust_perception.scans.likelihood import scores
from robust_perception.scans.map_retrieval import MapIndex
from robust_perception.scans.refinement import refine
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.usability import too_few_points
from robust_perception.scans.verification import NO_PRIOR, figures_of, same_pose, unbeaten

_PLACES = 5
# A map is at least this many times as wide as the scan.
_WIDER = 4
# The percentage of a cloud, at each end of an axis, that may be stray.
_STRAY = 0.5
# Round the scan, in voxels: room for the error of a rough pose, and for the normals at the edge.
_BORDER = 12
# Each place is one more chance of a fit by luck.
_LEAST_SCORE = NO_PRIOR.least_score + math.log(_PLACES)
_UNKNOWN_PLACE = Refusal('no_consensus', 'no place in the map fits the geometry better than chance could')


class _Place(NamedTuple):
    retrieved: Alignment
    """Kept because the search may miss a copy of a place, which must still count against the others."""
    searched: list[Alignment] | Refusal

    @property
    def poses(self) -> list[Alignment]:
        return [self.retrieved, *([] if isinstance(self.searched, Refusal) else self.searched)]


def wider(first: np.ndarray, second: np.ndarray) -> int | None:
    """Which cloud, 0 or 1, is so much wider than the other that most of it could only give false matches."""
    widths = [math.hypot(*np.ptp(_bounds(each), axis=0)) for each in (first, second)]
    return int(np.argmax(widths)) if max(widths) > _WIDER * min(widths) else None


def placed(scan: Scan, pose: np.ndarray) -> np.ndarray:
    """The scan's downsampled points in the map."""
    return transform(pose, scan.surface.points * scan.surface.voxel + scan.surface.origin)


def rows_near(points: np.ndarray, others: np.ndarray, voxel: float) -> np.ndarray:
    """Of the points in the box round `others`, with a border."""
    low, high = others.min(axis=0) - _BORDER * voxel, others.max(axis=0) + _BORDER * voxel
    rows = np.flatnonzero((points[:, 0] > low[0]) & (points[:, 0] < high[0]))
    return rows[np.all((points[rows] > low) & (points[rows] < high), axis=1)]


class MapSearch:
    def __init__(self, points: np.ndarray, up: np.ndarray | None, voxel: float) -> None:
        self._points, self._up = points, up
        self._level = np.eye(3) if up is None else levelling_rotation(up)
        self.index = MapIndex(points if up is None else points @ self._level.T, voxel)

    def run(self, scan: Scan, settings: ScanSettings) -> Alignment | Refusal:
        """`no_consensus` also where retrieval cannot work, as in a map that is not level."""
        guesses = [make_pose(self._level.T) @ each for each in self.index.poses_like(scan, _PLACES)]
        settings = replace(settings, deadline=settings.deadline / max(1, len(guesses)))
        searched = (_searched(scan, self._points, self._up, each, settings) for each in guesses)
        places = [each for each in searched if each]
        return _verdict(scan, places, settings.max_conflict) if places else _UNKNOWN_PLACE


def _searched(
    scan: Scan, points: np.ndarray, up: np.ndarray | None, guess: np.ndarray, settings: ScanSettings
) -> _Place | None:
    voxel = scan.surface.voxel
    near = points[rows_near(points, _bounds(placed(scan, guess)), voxel)]
    if too_few_points(near, 'map'):
        return None
    crop = Scan(near, voxel, up, one_view=False)
    pose = refine(scan.surface, crop.surface, in_voxels(scan, crop, guess))
    return _Place(Alignment.at(scan, crop, weigh(scan, crop, [pose])[0]), contenders(scan, crop, settings))


def _verdict(scan: Scan, places: list[_Place], max_conflict: float) -> Alignment | Refusal:
    """Retrieval and the search must agree on the winner, while a pose from either is a rival."""
    views = int(scan.has_view)
    place = places[unbeaten([each.retrieved.evidence for each in places], views, max_conflict)[0]]
    found = [] if isinstance(place.searched, Refusal) else place.searched
    best = next((each for each in found if _same(scan, each, place.retrieved)), place.retrieved)
    if scores([best.evidence], views, max_conflict)[0].against_chance < _LEAST_SCORE:
        return _UNKNOWN_PLACE.with_figures(**figures_of(best))
    # One against one: many copies in one ranking would pass for a scene that contradicts no wrong pose,
    # and then noise would part them.
    if len(found) > 1 or any(
        unbeaten([best.evidence, rival.evidence], views, max_conflict) != [0]
        for each in places
        for rival in each.poses
        if not _same(scan, best, rival)
    ):
        reason = 'several poses in the map fit the geometry about equally well'
        return Refusal('ambiguous', reason).with_figures(**figures_of(best))
    if isinstance(place.searched, Refusal):
        return place.searched
    return _UNKNOWN_PLACE.with_figures(**figures_of(best)) if best is place.retrieved else best


def _same(scan: Scan, first: Alignment, second: Alignment) -> bool:
    """In the scan's own frame, since the poses may come from different crops."""
    return same_pose(scan, in_voxels(scan, scan, inverse(first.pose) @ second.pose), np.eye(4))


def _bounds(points: np.ndarray) -> np.ndarray:
    return np.percentile(points[:: 1 + len(points) // 4000].astype(float), [_STRAY, 100 - _STRAY], axis=0)
