"""The revisits of a 2D scan. One scan fits too many places, so the last few are matched with a keyframe's.

Rooms look alike, and a pose that odometry does not expect therefore needs much more evidence.
"""

import math
from collections import Counter, deque
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.place_descriptor import resemblances, similarity
from robust_perception.scans.planar.alignment import PLANE, Fit, align
from robust_perception.scans.planar.evidence import score
from robust_perception.scans.planar.flatness import unusable
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.planar.search import MARGIN, SAME_POSE, alignment_of, contenders, is_firm
from robust_perception.slam.map.keyframes import Keyframes, View
from robust_perception.slam.places.keyframe_selection import QueryScan
from robust_perception.slam.places.pose_priors import PosePrior, PosePriors
from robust_perception.slam.places.retrieval import REACH
from robust_perception.slam.places.revisits import MEASURED_ERROR, TRACKING_OVERLAP, Found, Revisits
from robust_perception.slam.places.settings import PlaceSettings

# A submap has at most so many scans, from so many voxels of the way: before a query, or round a keyframe.
_MOST_SCANS, _QUERY_WAY, _KEYFRAME_WAY = 14, 110.0, 90.0
# Up to this drift bound in voxels, ICP from the odometry is enough.
_TRACKING_BOUND = 20.0
# A pose bears out the odometry within its drift bound and so many voxels more, and within so many degrees.
_SLACK, _SLACK_DEGREES = 6.0, 25.0
# The score that such a pose needs, if a search has found it.
_EXPECTED_SCORE = 0.0
# A false pose would lead from one false revisit to the next. So only the graph hears of one that odometry
# contradicts, until so many come in a row, or of one that lacks this score for each factor of e in its miss.
_MOST_SURPRISES, _BY_MISS = 8, 1.5
# So many keyframes get a closer look, and so many other places must not fit a pose that nothing predicts.
_ALIKE, _LOOK_ALIKES = 2, 12


class SubmapRevisits(Revisits):
    def __init__(self, keyframes: Keyframes, counts: Counter[str], stored: dict[int, np.ndarray]) -> None:
        """`stored` has the poses of earlier runs' keyframes."""
        super().__init__(keyframes, counts)
        self._stored, self._stored_places = stored, np.array(list(stored), int)
        self._stored_positions = np.array([each[:2, 3] for each in stored.values()])
        self._recent: deque[tuple[float, np.ndarray, PlanarScan]] = deque(maxlen=_MOST_SCANS)
        self._poses: dict[str, np.ndarray] = {}
        """Of this run's queries, each in the frame of its part."""
        self._submap: PlanarScan | None = None
        self._surprises = 0
        # Not of a method: that cycle would keep a finished run's keyframes until a full collection.
        self._merged = lru_cache(8)(partial(_merge, keyframes, self._stored, self._poses))

    def prepared(self, points: np.ndarray, voxel: float) -> tuple[PlanarScan, np.ndarray, np.ndarray]:
        return PlanarScan.of(points, voxel), *downsample(points, voxel)

    def unusable(self, scan: PlanarScan) -> Refusal | None:
        return unusable(scan, 'scan')

    def follow(
        self, query: QueryScan, scan: PlanarScan, step: np.ndarray | None, settings: PlaceSettings
    ) -> Alignment | None:
        pose, found, travel = query.visit.pose @ query.base_from_points, None, query.visit.travel
        if step is None or not self._submap:
            self._recent.clear()
        else:
            if query.walk is None or settings.match_neighbours:  # Wheels alone would blur the submap.
                fit = align(scan, self._submap, step)
                found = None if fit.directions()[1].size else _plausible(scan, self._submap, fit, settings)
            pose = self._recent[-1][1] @ (found.pose if found else step)
        self._recent.append((travel, pose, scan))
        self._poses[query.key], back = pose, inverse(pose)
        parts = (
            each.placed(back @ then)
            for way, then, each in self._recent
            if travel - way < _QUERY_WAY * scan.voxel
        )
        self._submap = PlanarScan.merged(parts, scan.voxel)
        return found

    def shown(self, scan: PlanarScan) -> tuple[PlanarScan, View]:
        return self._submap or scan, View.of(scan, self._submap)

    def revisits(
        self, scan: PlanarScan, view: View, eligible: list[int], known: PosePriors, settings: PlaceSettings
    ) -> Found:
        revisits: Found = []
        left, allowed = set(eligible), set(eligible)
        for _ in range(settings.proposals):
            priors = known.of_keyframes()
            place = self._nearest(view, left, priors)
            if place is None and not revisits:
                place = self._likeliest(view, left, settings)
            if place is None:
                break
            members = self._members(place, allowed)
            left -= set(members)
            self._counts['proposed'] += 1
            if measured := self._measure(
                scan, self._merged(members, scan.voxel), priors.get(place), settings
            ):
                found, drift_bound = measured
                if place not in priors and self._has_look_alike(
                    scan, view, place, found, allowed, known, settings
                ):
                    break
                revisits.append((place, found))
                self._surprises = self._surprises + 1 if drift_bound is None else 0
                if drift_bound is not None or self._surprises >= _MOST_SURPRISES:
                    left_over = MEASURED_ERROR * scan.voxel if drift_bound is None else drift_bound
                    known.observe(place, PosePrior(left_over, inverse(found.pose)))
        return revisits

    def _nearest(self, view: View, left: set[int], priors: dict[int, PosePrior]) -> int | None:
        """Of those that odometry puts within reach. One that looks the same way counts as nearer."""
        views, reach = self._keyframes.views, REACH * self._keyframes.voxel

        def apart(place: int) -> float:
            turned = priors[place].pose[:3, :3] @ views[place].direction
            return priors[place].distance + reach / 4 * float(np.linalg.norm(turned - view.direction))

        near = [place for place in left & priors.keys() if priors[place].distance < reach]
        return min(sorted(near), key=apart, default=None)

    def _likeliest(self, view: View, left: set[int], settings: PlaceSettings) -> int | None:
        if not left:
            return None
        views = self._keyframes.views
        likeness, place = max(
            (similarity(view.descriptor, views[each].descriptor).score, each)
            for each in self._by_resemblance(view, left)[:_ALIKE]
        )
        return place if likeness >= settings.min_likeness else None

    def _by_resemblance(self, view: View, places: set[int]) -> list[int]:
        rows = np.array(sorted(places), int)
        return rows[np.argsort(-resemblances(view.descriptor, self._keyframes.signatures[rows]))].tolist()

    def _has_look_alike(
        self,
        scan: PlanarScan,
        view: View,
        place: int,
        found: Alignment,
        allowed: set[int],
        known: PosePriors,
        settings: PlaceSettings,
    ) -> bool:
        """Whether the submap fits elsewhere in the part of the map that it would join."""
        linked, limit = known.from_keyframe(place), settings.max_conflict
        tried = [np.zeros(3)]
        for other in self._by_resemblance(view, allowed & linked.keys()):
            pose, bound = linked[other].pose, linked[other].drift_bound
            if np.linalg.norm(pose[:3, 3] - tried, axis=1).min() < REACH * scan.voxel / 2:
                continue
            rivals = contenders(scan, self._merged(self._members(other, allowed), scan.voxel), settings)
            for each in [] if isinstance(rivals, Refusal) else rivals:
                is_apart = scan.gap(pose @ each.pose, found.pose) > 2 * SAME_POSE + bound / scan.voxel
                if is_apart and score(each.evidence, limit) > score(found.evidence, limit) - MARGIN:
                    return True
            tried.append(pose[:3, 3])
            if len(tried) > _LOOK_ALIKES:
                break
        return False

    def _members(self, place: int, allowed: set[int]) -> tuple[int, ...]:
        """The keyframe, and then those round it whose poses from it are known well."""
        keyframes, way = self._keyframes.all, _KEYFRAME_WAY * self._keyframes.voxel
        if own := keyframes[place].visit:
            around = sorted(
                range(place - _MOST_SCANS, place + _MOST_SCANS), key=lambda each: abs(each - place)
            )
            visits = [(each, keyframes[each].visit) for each in around if each in allowed]
            near = [
                k
                for k, each in visits
                if each and each.part == own.part and abs(each.travel - own.travel) < way
            ]
        elif place in self._stored:
            distances = np.linalg.norm(self._stored_positions - self._stored[place][:2, 3], axis=1)
            near = self._stored_places[np.argsort(distances)[: np.count_nonzero(distances < way)]].tolist()
        else:
            near = []
        return (place, *(each for each in near if each != place and each in allowed))[:_MOST_SCANS]

    def _measure(
        self, scan: PlanarScan, target: PlanarScan, prior: PosePrior | None, settings: PlaceSettings
    ) -> tuple[Alignment, float | None] | None:
        """The pose, and the drift bound that it leaves if it is sure enough to lead to the next revisits."""
        voxel = scan.voxel

        def is_expected(found: Alignment) -> bool:
            if prior is None:
                return False
            distance, degrees = pose_error(found.pose, inverse(prior.pose))
            return distance < prior.drift_bound + _SLACK * voxel and degrees < _SLACK_DEGREES

        if prior and prior.drift_bound <= _TRACKING_BOUND * voxel and settings.method == 'auto':
            fit = align(scan, target, inverse(prior.pose)).held_to(inverse(prior.pose))
            found = _plausible(scan, target, fit, settings)
            if found and is_expected(found):
                fixed, free = fit.directions()
                covariance = fit.covariance(fixed)
                # Along a corridor it is odometry's.
                covariance[PLANE] += prior.drift_bound**2 * free @ free.T
                return replace(
                    found, covariance=covariance
                ), prior.drift_bound if free.size else MEASURED_ERROR * voxel
            if prior.distance > REACH * voxel / 2:  # They share too little, most likely.
                return None
        self._counts['searched'] += 1
        guess = inverse(prior.pose) if prior and settings.method == 'auto' else None
        rivals = contenders(scan, target, settings, _EXPECTED_SCORE, guess)
        if isinstance(rivals, Refusal):
            return None
        expected = list(filter(is_expected, rivals))
        if len(expected or rivals) > 1:
            return None
        found = (expected or rivals)[0]
        merit = score(found.evidence, settings.max_conflict)
        if not (merit >= _EXPECTED_SCORE if expected else is_firm(found.evidence, settings)):
            return None
        # The further from the odometry, the more look-alikes have had their chance.
        miss = pose_error(found.pose, inverse(prior.pose))[0] / (_TRACKING_BOUND * voxel) if prior else 0.0
        is_sure = not prior or (bool(expected) and merit >= _BY_MISS * math.log(max(miss, 1.0)))
        return found, MEASURED_ERROR * voxel if is_sure else None


def _plausible(scan: PlanarScan, target: PlanarScan, fit: Fit, settings: PlaceSettings) -> Alignment | None:
    found = alignment_of(scan, target, fit)
    return (
        found
        if found.evidence.agreement >= TRACKING_OVERLAP and found.conflict <= settings.max_conflict
        else None
    )


def _merge(
    keyframes: Keyframes,
    stored: dict[int, np.ndarray],
    own: dict[str, np.ndarray],
    members: tuple[int, ...],
    voxel: float,
) -> PlanarScan:
    poses = [stored.get(each, own.get(keyframes.all[each].key, np.eye(4))) for each in members]
    back = inverse(poses[0])
    return PlanarScan.merged(
        (keyframes.scan(k).placed(back @ pose) for k, pose in zip(members, poses, strict=True)), voxel
    )
