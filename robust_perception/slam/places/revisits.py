"""Find and measure the revisits of one scan. 2D scans have their own way, in `submap_revisits`."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import Any

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.global_search import search
from robust_perception.scans.scan import Scan
from robust_perception.scans.tracking import track
from robust_perception.scans.usability import unusable
from robust_perception.scans.verification import Prior
from robust_perception.slam.map.keyframes import Keyframes, View
from robust_perception.slam.places.keyframe_selection import QueryScan
from robust_perception.slam.places.pose_priors import PosePrior, PosePriors
from robust_perception.slam.places.retrieval import REACH, Proposal, is_ruled_out, propose
from robust_perception.slam.places.settings import PlaceSettings

# In voxels: the error of a measured revisit, and the most that tracking can make up for.
MEASURED_ERROR, _TRACKING_ERROR = 0.5, 8.0
TRACKING_OVERLAP = 0.2
# Odometry can fail unnoticed, so every so many scans may go to the best keyframe that it rules out.
_DOUBTING_ODOMETRY = 4

Found = list[tuple[int, Alignment]]
"""The places of keyframes, each with the scan's pose in it."""


class Revisits(ABC):
    def __init__(self, keyframes: Keyframes, counts: Counter[str]) -> None:
        self._keyframes, self._counts = keyframes, counts

    @abstractmethod
    def prepared(self, points: np.ndarray, voxel: float) -> tuple[Any, np.ndarray, np.ndarray]:
        """The scan, its downsampled points, and each point's row among those."""

    @abstractmethod
    def unusable(self, scan: Any) -> Refusal | None:
        """Why it can revisit nothing."""

    @abstractmethod
    def follow(
        self, query: QueryScan, scan: Any, step: np.ndarray | None, settings: PlaceSettings
    ) -> Alignment | None:
        """Move on to this scan, by a step of the odometry unless that broke. It may measure the step."""

    @abstractmethod
    def shown(self, scan: Any) -> tuple[Any, View]:
        """What is looked up for the scan that was followed last."""

    @abstractmethod
    def revisits(
        self, scan: Any, view: View, eligible: list[int], known: PosePriors, settings: PlaceSettings
    ) -> Found:
        """`known` learns from each."""


class CloudRevisits(Revisits):
    _last: Scan | None = None

    def prepared(self, points: np.ndarray, voxel: float) -> tuple[Scan, np.ndarray, np.ndarray]:
        scan = Scan(points, voxel)
        return scan, scan.surface.points * voxel + scan.surface.origin, scan.surface.rows

    def unusable(self, scan: Scan) -> Refusal | None:
        return unusable(scan, 'scan')

    def follow(
        self, query: QueryScan, scan: Scan, step: np.ndarray | None, settings: PlaceSettings
    ) -> Alignment | None:
        last, self._last = self._last, scan
        if not last or step is None or not settings.match_neighbours:
            return None
        found = track(scan, last, step, TRACKING_OVERLAP, settings.max_conflict)
        if isinstance(found, Refusal) and not self.unusable(scan):
            found = search(scan, last, settings, Prior(one_sensor=True), certify=False)
        return found if isinstance(found, Alignment) else None

    def shown(self, scan: Scan) -> tuple[Scan, View]:
        return scan, View.of(scan)

    def revisits(
        self, scan: Scan, view: View, eligible: list[int], known: PosePriors, settings: PlaceSettings
    ) -> Found:
        revisits, priors = [], known.of_keyframes()
        if self._counts['sightings'] % _DOUBTING_ODOMETRY:
            eligible = [each for each in eligible if not is_ruled_out(priors.get(each), scan.voxel)]
        proposals = propose(view, self._keyframes, eligible, priors, settings.min_likeness)
        for rank, proposal in enumerate(proposals[: settings.proposals]):
            prior = known.of_keyframes().get(proposal.place)
            if rank and is_ruled_out(prior, scan.voxel):
                continue
            self._counts['proposed'] += 1
            found = self._measure(scan, proposal, prior, settings)
            if isinstance(found, Alignment):
                revisits.append((proposal.place, found))
                known.observe(proposal.place, PosePrior(MEASURED_ERROR * scan.voxel, inverse(found.pose)))
        return revisits

    def _measure(
        self, scan: Scan, proposal: Proposal, prior: PosePrior | None, settings: PlaceSettings
    ) -> Alignment | Refusal:
        """Tracking is enough where a short route and the view from above agree with it."""
        target, voxel = self._keyframes.scan(proposal.place), self._keyframes.voxel
        if prior and prior.drift_bound <= _TRACKING_ERROR * voxel and settings.method == 'auto':
            found = track(scan, target, inverse(prior.pose), TRACKING_OVERLAP, settings.max_conflict)
            if isinstance(found, Alignment):
                apart = np.linalg.norm(found.pose[:3, 3]) / voxel
                if abs(apart - proposal.similarity.distance) <= _TRACKING_ERROR:
                    return found
        self._counts['searched'] += 1
        # Most places that only look alike lie far off, and a search that fails costs five that succeed.
        is_far = prior is not None and prior.distance > REACH * voxel
        return search(scan, target, settings, Prior(one_sensor=True, long_shot=is_far), certify=False)
