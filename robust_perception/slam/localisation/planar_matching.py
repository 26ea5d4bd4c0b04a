"""A 2D scan against a site. The scan gives the pose, and the submap that it ends says which pose it is."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import make_pose, pose_error, transform
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.descriptors import Features
from robust_perception.scans.evidence import Evidence
from robust_perception.scans.planar.alignment import ALL, FINE, NO_PRIOR, PLANE, align, levelled
from robust_perception.scans.planar.evidence import score, weigh, weigh_source
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.planar.search import (
    FIRM,
    MARGIN,
    contenders,
    decided,
    hypotheses,
    is_firm,
    unbeaten,
)
from robust_perception.scans.verification import figures_of, reason_against
from robust_perception.slam.localisation.matcher import UNEXPECTED, Miss, SiteMatcher
from robust_perception.slam.localisation.recent_views import RecentViews
from robust_perception.slam.localisation.sites import Circle
from robust_perception.slam.odometry.settings import ScanOdometrySettings

# In voxels and degrees: how far a search may move a pose beyond three deviations, and a user's hint. The
# room next door often looks the same.
_JUMP, _JUMP_DEGREES = 12.0, 20.0
_HINT, _HINT_DEGREES = 40.0, 60.0
# The variances of a hint, in voxels and radians, in a direction that the scan leaves free.
_OF_HINT = np.repeat([10.0, 0.25], 3) ** 2
# A search of the whole map has many chances to fit by luck, so this share of the submap must agree.
_FIRM_OVERLAP, _CLEAR_OVERLAP = 0.5, 0.85
# Under this share of `max_conflict`, the map may just not have the place.
_SUSPECT = 1 / 3


def confirms(fit: Alignment | Miss | Refusal, settings: ScanOdometrySettings) -> bool:
    """Whether the scan on its own leaves no doubt of the place."""
    if not isinstance(fit, Alignment) or fit.solved_by != 'tracked':
        return False
    return fit.overlap >= _CLEAR_OVERLAP and fit.conflict < _SUSPECT * settings.max_conflict


class PlanarSiteMatcher(SiteMatcher):
    SAME = np.repeat([5.0, 0.08], 3)
    SPREADS = np.repeat([0.6, 0.012], 3), np.repeat([1.5, 0.03], 3)

    def __init__(
        self,
        lines: PlanarScan,
        scan: PlanarScan,
        recent: RecentViews,
        height: float,
        settings: ScanOdometrySettings,
    ) -> None:
        """`lines` are the site's. `height` is the laser's, on which a plan has nothing to say."""
        super().__init__(scan.voxel)
        self._lines, self._scan, self._recent = lines, scan, recent
        self._height, self._settings = height, settings
        self._least = np.diag((self.SPREADS[0] * self._units) ** 2)
        self._weighed: dict[Alignment, Evidence] = {}
        """By the submap."""

    def tracked(self, predicted: np.ndarray, covariance: np.ndarray | None) -> Alignment | Miss:
        settings, scan, guess = self._settings, self._scan, self._lifted(levelled(predicted))
        spread = (np.diag(_OF_HINT * self._units**2) if covariance is None else covariance)[PLANE]
        prior, miss = (
            NO_PRIOR if covariance is None else np.linalg.inv(spread + self._least[PLANE]),
            UNEXPECTED,
        )
        for stages in ALL, FINE:  # The fine stage alone cannot slide far.
            fit = align(scan, self._lines, guess, stages, prior).held_to(guess)
            overlap, conflict, _ = weigh_source(scan, self._lines, fit.pose)
            evidence = Evidence(fit.pose, overlap, conflict, overlap, conflict)
            if reason := reason_against(evidence, settings.min_overlap, settings.max_conflict):
                miss = Miss(reason, conflict > settings.max_conflict, figures_of(evidence))
            elif self._is_expected(fit.pose, guess, covariance):
                fixed, free = fit.directions()
                known = fit.covariance(fixed)
                known[PLANE] += free @ np.linalg.inv(free.T @ np.linalg.solve(spread, free)) @ free.T
                return Alignment(fit.pose, known, overlap, conflict, evidence)
            else:
                miss = UNEXPECTED._replace(figures=figures_of(evidence))
        # A passer-by or a door can fill one scan.
        is_lasting = miss.is_contradicted and self._weigh(guess).conflict > settings.max_conflict
        return miss._replace(is_contradicted=is_lasting)

    def around(self, pose: np.ndarray, sigma: float) -> list[Alignment] | Refusal:
        if 3 * sigma > _HINT * self._scan.voxel:  # Then it has the look-alikes of the whole map to beat.
            return Refusal('no_consensus', 'the pose is too uncertain to be searched round')
        return self._near(pose, _JUMP * self._scan.voxel + 3 * sigma, _JUMP_DEGREES, MARGIN)

    def anywhere(self) -> list[Alignment] | Refusal:
        return self._firm(self._taken(contenders(self._submap, self._lines, self._settings, FIRM)))

    def within(self, circle: Circle) -> list[Alignment]:
        (keypoints, descriptors), reach = (
            self._lines.features,
            np.linalg.norm(self._submap.points, axis=1).max(),
        )
        rows = circle._replace(radius=circle.radius + reach).holds(keypoints * self._scan.voxel)
        if not rows.any():
            return []
        fits = hypotheses(
            self._submap, self._lines, self._settings, Features(keypoints[rows], descriptors[rows])
        )
        found = self._firm(self._taken(decided(fits, self._settings, FIRM)))
        return [] if isinstance(found, Refusal) else found

    def with_rivals(self, near: list[Alignment]) -> list[Alignment] | Refusal:
        found = self._taken(contenders(self._submap, self._lines, self._settings, FIRM, near[0].pose))
        if isinstance(found, Refusal):
            return found
        return self._firm(self.unbeaten([*near, *(each for each in found if each.solved_by != 'tracked')]))

    def _firm(self, found: list[Alignment] | Refusal) -> list[Alignment] | Refusal:
        if isinstance(found, Refusal) or self.is_firm(found[0]):
            return found
        reason = f'under the best pose only {found[0].overlap:.0%} of the lines agree, which could be chance'
        return Refusal('no_consensus', reason).with_figures(**figures_of(found[0]))

    def challengers(self, held: np.ndarray, fit: Alignment | Miss) -> list[Alignment]:
        """Any corridor's walls fit another's, so the pose must also beat others on the rest of the scans."""
        recent, limit = self._recent, self._settings.max_conflict
        if confirms(fit, self._settings) or not recent.is_worth_a_search:
            return []
        since = PlanarSiteMatcher(
            self._lines, self._scan, recent.since_confirmed(), self._height, self._settings
        )
        own = since._weigh(held)
        if own.conflict < _SUSPECT * limit or isinstance(found := since.anywhere(), Refusal):
            return []
        is_beaten = score(own, limit) < score(found[0].evidence, limit) - MARGIN
        return found if is_beaten and not any(self.is_same(each.pose, held) for each in found) else []

    def hinted(self, hint: np.ndarray) -> Alignment | None:
        reach = _HINT * self._scan.voxel
        searched, fit = self._near(hint, reach, _HINT_DEGREES, 0.0), self.tracked(hint, None)
        found = [] if isinstance(searched, Refusal) else searched
        # In a corridor no search gives a pose, and the user has said how far along it the robot is.
        if isinstance(fit, Alignment) and fit.overlap >= _FIRM_OVERLAP:
            found.append(fit)
        return min(self.unbeaten(found), key=lambda each: np.linalg.norm(each.pose - hint), default=None)

    def is_firm(self, found: Alignment) -> bool:
        evidence = self._evidence(found)
        return evidence.overlap >= _FIRM_OVERLAP and is_firm(evidence, self._settings)

    def _ranked(self, found: list[Alignment]) -> list[int]:
        if len(found) < 2:
            return list(range(len(found)))
        return unbeaten([self._evidence(each) for each in found], self._settings)

    @cached_property
    def _submap(self) -> PlanarScan:
        return self._recent.submap()

    def _near(
        self, pose: np.ndarray, reach: float, degrees: float, least: float
    ) -> list[Alignment] | Refusal:
        voxel, pose = self._scan.voxel, self._lifted(pose)
        points, (keypoints, descriptors) = transform(pose, self._submap.points)[:, :2], self._lines.features
        low, high = (points.min(axis=0) - reach) / voxel, (points.max(axis=0) + reach) / voxel
        rows = ((keypoints[:, :2] > low) & (keypoints[:, :2] < high)).all(axis=1)
        found = hypotheses(
            self._submap, self._lines, self._settings, Features(keypoints[rows], descriptors[rows])
        )
        near = [
            (each, fit)
            for each, fit in found
            if np.less(pose_error(self._lifted(each.pose), pose), (reach, degrees)).all()
        ]
        return self._taken(decided(near, self._settings, least))

    def _taken(self, searched: list[Alignment] | Refusal) -> list[Alignment] | Refusal:
        if isinstance(searched, Refusal):
            return searched
        # The submap has the drift of its way in it.
        found = [
            replace(each, pose=self._lifted(each.pose), covariance=each.covariance + self._least)
            for each in searched
        ]
        self._weighed.update((each, each.evidence) for each in found)
        return found

    def _evidence(self, found: Alignment) -> Evidence:
        if found not in self._weighed:
            self._weighed[found] = self._weigh(found.pose)
        return self._weighed[found]

    def _weigh(self, pose: np.ndarray) -> Evidence:
        return weigh(self._submap, self._lines, align(self._submap, self._lines, pose, FINE).pose)

    def _lifted(self, pose: np.ndarray) -> np.ndarray:
        return make_pose(pose[:3, :3], np.append(pose[:2, 3], self._height))
