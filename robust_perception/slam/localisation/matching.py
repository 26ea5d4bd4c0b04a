"""One scan against a site: from a prediction, round a position, from a user's hint, or anywhere."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import make_pose, step_between, transform
from robust_perception.scans.alignment import Alignment, in_voxels
from robust_perception.scans.evidence import weigh
from robust_perception.scans.global_search import contenders
from robust_perception.scans.map_search import placed
from robust_perception.scans.refinement import polish, refine
from robust_perception.scans.scan import Scan
from robust_perception.scans.verification import Prior, reason_against, unbeaten
from robust_perception.slam.localisation.sites import Site
from robust_perception.slam.odometry.settings import ScanOdometrySettings

# A pose bears out its prediction within this squared Mahalanobis distance.
_EXPECTED = 30.0
# The least and the most that a prediction's deviation counts for, in voxels and radians. Beyond the second,
# ICP may have slid to a pose that only a search can confirm.
_LEAST_SPREAD, _MOST_SPREAD = np.repeat([0.25, 0.006], 3), np.repeat([0.6, 0.02], 3)
# Poses closer than this are one, in voxels and radians.
_SAME = np.repeat([2.0, 0.05], 3)
# A hint's height is sought from the points within so many voxels of it, and so many heights are tried.
_NEARBY, _HEIGHTS = 40.0, 3
# A search of the whole map has many chances to fit by luck, so this share of the points must agree closely.
_FIRM = 0.25
_UNKNOWN = np.eye(6)
_OFF_THE_MAP = 'the map has no points there'


class Miss(NamedTuple):
    reason: str
    is_contradicted: bool = False
    """The scan saw through the map's surfaces. Otherwise the map may just not have this place."""


class SiteMatcher:
    def __init__(self, site: Site, scan: Scan, cloud: np.ndarray, settings: ScanOdometrySettings) -> None:
        """`cloud` has the points that the scan was made of."""
        self._site, self._scan, self._cloud, self._settings = site, scan, cloud, settings
        self._units = np.repeat([scan.surface.voxel, 1.0], 3)

    def tracked(self, predicted: np.ndarray, covariance: np.ndarray | None) -> Alignment | Miss:
        """Only near the prediction. With no covariance, wherever ICP ends."""
        scan, settings = self._scan, self._settings
        if (target := self._site.around(predicted[:3, 3], scan)) is None:
            return Miss(_OFF_THE_MAP)
        guess, miss = in_voxels(scan, target, predicted), Miss('')
        # The fine stage alone cannot slide far, and so tries the prediction itself.
        for align in (refine, polish):
            [evidence] = weigh(scan, target, [align(scan.surface, target.surface, guess)])
            if reason := reason_against(evidence, settings.min_overlap, settings.max_conflict):
                miss = Miss(reason, evidence.conflict > settings.max_conflict)
            elif self._is_expected(found := Alignment.at(scan, target, evidence), predicted, covariance):
                return found
            else:
                miss = Miss('it fits only away from where odometry puts it')
        return miss

    def searched(self, places: list[np.ndarray]) -> list[Alignment] | Refusal:
        """The best pose round any of these positions, and those that it does not beat."""
        found, refusals = [], [Refusal('no_consensus', 'no place in the map looks like the scan')]
        targets = {id(each): each for place in places if (each := self._site.around(place, self._scan))}
        for target in targets.values():
            result = contenders(self._scan, target, self._settings)
            if isinstance(result, Refusal):
                refusals.append(result)
            else:
                found += result
        if undecided := next((each for each in refusals if each.status == 'ambiguous'), None):
            return undecided
        if not found:
            return refusals[min(1, len(refusals) - 1)]
        best = self.unbeaten(found)
        return (
            best if any(2 * each.overlap >= self._settings.min_overlap for each in best) else _weak(best[0])
        )

    def anywhere(self) -> list[Alignment] | Refusal:
        places, found = self._site.places_like(self._scan, self._cloud), list[Alignment]()
        for keyframe, pose in places.keyframes:
            result = contenders(self._scan, keyframe, self._settings, Prior(one_sensor=True))
            for each in [] if isinstance(result, Refusal) else result:
                is_new = not any(self.is_same(pose @ each.pose, other.pose) for other in found)
                if is_new and isinstance(fit := self.tracked(pose @ each.pose, _UNKNOWN), Alignment):
                    matches = np.hstack([each.true_matches[:, :3], transform(pose, each.true_matches[:, 3:])])
                    judged = {
                        name: getattr(fit, name)
                        for name in ('pose', 'covariance', 'overlap', 'conflict', 'evidence')
                    }
                    found.append(replace(each, true_matches=matches, **judged))
        best = self.unbeaten(found) if found else self.searched(places.positions)
        if isinstance(best, Refusal) or any(map(self.is_firm, best)):
            return best
        return _weak(best[0])

    def is_firm(self, found: Alignment) -> bool:
        """Enough for a pose that nothing predicted."""
        return found.overlap >= self._settings.min_overlap and found.evidence.agreement >= _FIRM

    def hinted(self, hint: np.ndarray) -> Alignment | None:
        """RViz gives a hint no height, so the map's surfaces there have their say."""
        lifted = [make_pose(hint[:3, :3], hint[:3, 3] + (0, 0, rise)) for rise in (0.0, *self._rises(hint))]
        found = [each for pose in lifted if isinstance(each := self.tracked(pose, None), Alignment)]
        fits = found or self.searched([hint[:3, 3]])
        if isinstance(fits, Refusal):
            return None
        return min(self.unbeaten(fits), key=lambda each: np.linalg.norm(each.pose - hint))

    def unbeaten(self, found: list[Alignment]) -> list[Alignment]:
        """The best first, and each pose once."""
        evidence = [each.evidence for each in found]
        left: list[Alignment] = []
        for row in unbeaten(evidence, int(self._scan.has_view), self._settings.max_conflict):
            if not any(self.is_same(found[row].pose, other.pose) for other in left):
                left.append(found[row])
        return left

    def is_same(self, pose: np.ndarray, other: np.ndarray) -> bool:
        return bool((np.abs(step_between(pose, other)) < _SAME * self._units).all())

    def _is_expected(self, found: Alignment, predicted: np.ndarray, covariance: np.ndarray | None) -> bool:
        if covariance is None:
            return True
        spread = np.clip(
            np.sqrt(np.diag(covariance)), _LEAST_SPREAD * self._units, _MOST_SPREAD * self._units
        )
        return bool(np.sum((step_between(predicted, found.pose) / spread) ** 2) < _EXPECTED)

    def _rises(self, hint: np.ndarray) -> list[float]:
        """Those under which the heights of the points round the sensor fit the map's best."""
        voxel = self._scan.surface.voxel
        if (target := self._site.around(hint[:3, 3], self._scan)) is None:
            return []
        levels = []
        for scan, pose in (self._scan, hint), (target, np.eye(4)):
            x, y, z = ((placed(scan, pose) - hint[:3, 3]) / voxel).T
            levels.append(np.unique(np.rint(z[np.hypot(x, y) < _NEARBY]), return_counts=True))
        (own, own_counts), (others, counts) = levels
        rises, rows = np.unique(np.subtract.outer(others, own).ravel(), return_inverse=True)
        votes = np.bincount(rows, np.outer(counts, own_counts).ravel())
        chosen: list[float] = []
        for rise in rises[np.argsort(-votes)].tolist():
            if len(chosen) < _HEIGHTS and all(abs(rise - each) > _SAME[0] for each in chosen):
                chosen.append(rise)
        return [each * voxel for each in chosen if abs(each) > 1]


def _weak(best: Alignment) -> Refusal:
    shares = f'{best.overlap:.0%} of the surfaces and {best.evidence.agreement:.0%} of the points'
    return Refusal('no_consensus', f'under the best pose only {shares} agree, which could be chance')
