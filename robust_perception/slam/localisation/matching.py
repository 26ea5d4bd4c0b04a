"""A 3D scan against a site: from a prediction, round a position, from a user's hint, or anywhere."""

from dataclasses import replace

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import make_pose, transform
from robust_perception.scans.alignment import Alignment, in_voxels
from robust_perception.scans.evidence import weigh
from robust_perception.scans.global_search import contenders
from robust_perception.scans.map_search import placed
from robust_perception.scans.refinement import polish, refine
from robust_perception.scans.scan import Scan
from robust_perception.scans.verification import Prior, figures_of, reason_against, unbeaten
from robust_perception.slam.localisation.matcher import UNEXPECTED, Miss, SiteMatcher
from robust_perception.slam.localisation.sites import Circle, Places, Site
from robust_perception.slam.odometry.settings import ScanOdometrySettings

# A hint's height is sought from the points within so many voxels of it, and so many heights are tried.
_NEARBY, _HEIGHTS = 40.0, 3
# A search of the whole map has many chances to fit by luck, so this share of the points must agree closely.
# One scan alone needs the second share.
_FIRM, _SURE = 0.25, 0.4
_UNKNOWN = np.eye(6)
_OFF_THE_MAP = 'the map has no points there'


class CloudSiteMatcher(SiteMatcher):
    SAME = np.repeat([2.0, 0.05], 3)
    SPREADS = np.repeat([0.25, 0.006], 3), np.repeat([0.6, 0.02], 3)

    def __init__(self, site: Site, scan: Scan, cloud: np.ndarray, settings: ScanOdometrySettings) -> None:
        """`cloud` has the points that the scan was made of."""
        self._site, self._scan, self._cloud, self._settings = site, scan, cloud, settings
        super().__init__(scan.surface.voxel)
        self._tried: dict[bytes, list[Alignment]] = {}
        """By the pose of a keyframe. Searches near a fix and in the whole map share their work."""
        self._fits: dict[Alignment, Alignment | Miss] = {}
        self._tried_round: dict[bytes, list[Alignment] | Refusal] = {}

    def tracked(self, predicted: np.ndarray, covariance: np.ndarray | None) -> Alignment | Miss:
        scan, settings = self._scan, self._settings
        if (target := self._site.around(predicted[:3, 3], scan)) is None:
            return Miss(_OFF_THE_MAP)
        guess, miss = in_voxels(scan, target, predicted), Miss('')
        # The fine stage alone cannot slide far, and so tries the prediction itself.
        for align in (refine, polish):
            [evidence] = weigh(scan, target, [align(scan.surface, target.surface, guess)])
            if reason := reason_against(evidence, settings.min_overlap, settings.max_conflict):
                miss = Miss(reason, evidence.conflict > settings.max_conflict, figures_of(evidence))
            elif self._is_expected(
                (found := Alignment.at(scan, target, evidence)).pose, predicted, covariance
            ):
                return found
            else:
                miss = UNEXPECTED._replace(figures=figures_of(evidence))
        return miss

    def around(self, pose: np.ndarray, sigma: float) -> list[Alignment] | Refusal:
        return self._searched([pose[:3, 3]])

    def _searched(self, places: list[np.ndarray]) -> list[Alignment] | Refusal:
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
            best
            if any(2 * each.overlap >= self._settings.min_overlap for each in best)
            else _weak(best[0], self._settings)
        )

    def anywhere(self) -> list[Alignment] | Refusal:
        return self._firm(self._in(self._site.places_like(self._scan, self._cloud)))

    def within(self, circle: Circle) -> list[Alignment]:
        found = self._firm(self._in(self._site.places_like(self._scan, self._cloud, circle)))
        return [] if isinstance(found, Refusal) else found

    def with_rivals(self, near: list[Alignment]) -> list[Alignment] | Refusal:
        found = self._in(self._site.places_like(self._scan, self._cloud))
        if isinstance(found, Refusal) and found.status == 'ambiguous':
            return found
        found = [] if isinstance(found, Refusal) else found
        if not any(self.is_same(near[0].pose, each.pose) for each in found):
            # Retrieval has missed this place, and so may have missed its twins.
            twins = self._site.twins_of(near[0].pose[:3, 3], self._scan.surface.voxel)
            found = [*found, *self._in_keyframes(twins)]
        return self._firm(self.unbeaten([*near, *found]))

    def _in(self, places: Places) -> list[Alignment] | Refusal:
        if found := self._in_keyframes(places.keyframes):
            return self.unbeaten(found)
        if (name := np.array(places.positions).tobytes()) not in self._tried_round:
            self._tried_round[name] = self._searched(places.positions)
        return self._tried_round[name]

    def _in_keyframes(self, keyframes: list[tuple[Scan, np.ndarray]]) -> list[Alignment]:
        found: list[Alignment] = []
        for keyframe, pose in keyframes:
            if (name := pose.tobytes()) not in self._tried:
                result = contenders(self._scan, keyframe, self._settings, Prior(one_sensor=True))
                self._tried[name] = [] if isinstance(result, Refusal) else result
            for each in self._tried[name]:
                if any(self.is_same(pose @ each.pose, other.pose) for other in found):
                    continue
                if each not in self._fits:
                    self._fits[each] = self.tracked(pose @ each.pose, _UNKNOWN)
                if isinstance(fit := self._fits[each], Alignment):
                    matches = np.hstack([each.true_matches[:, :3], transform(pose, each.true_matches[:, 3:])])
                    judged = {
                        name: getattr(fit, name)
                        for name in ('pose', 'covariance', 'overlap', 'conflict', 'evidence')
                    }
                    found.append(replace(each, true_matches=matches, **judged))
        return found

    def _firm(self, best: list[Alignment] | Refusal) -> list[Alignment] | Refusal:
        if isinstance(best, Refusal) or any(map(self.is_firm, best)):
            return best
        return _weak(best[0], self._settings)

    def is_firm(self, found: Alignment) -> bool:
        return found.overlap >= self._settings.min_overlap and found.evidence.agreement >= _FIRM

    def is_sure(self, found: Alignment) -> bool:
        return self.is_firm(found) and found.evidence.agreement >= _SURE

    def hinted(self, hint: np.ndarray) -> Alignment | None:
        """RViz gives a hint no height, so the map's surfaces there have their say."""
        lifted = [make_pose(hint[:3, :3], hint[:3, 3] + (0, 0, rise)) for rise in (0.0, *self._rises(hint))]
        found = [each for pose in lifted if isinstance(each := self.tracked(pose, None), Alignment)]
        fits = found or self._searched([hint[:3, 3]])
        if isinstance(fits, Refusal):
            return None
        return min(self.unbeaten(fits), key=lambda each: np.linalg.norm(each.pose - hint))

    def _ranked(self, found: list[Alignment]) -> list[int]:
        return unbeaten(
            [each.evidence for each in found], int(self._scan.has_view), self._settings.max_conflict
        )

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
            if len(chosen) < _HEIGHTS and all(abs(rise - each) > self.SAME[0] for each in chosen):
                chosen.append(rise)
        return [each * voxel for each in chosen if abs(each) > 1]


def _weak(best: Alignment, settings: ScanOdometrySettings) -> Refusal:
    shares = f'{best.overlap:.0%} of the surfaces and {best.evidence.agreement:.0%} of the points'
    if limit := reason_against(best, settings.min_overlap, 1.0):
        reason = f'under the best pose {limit}'
    else:
        reason = f'under the best pose only {shares} agree, which could be chance'
    return Refusal('no_consensus', reason).with_figures(**figures_of(best))
