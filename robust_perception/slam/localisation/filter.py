"""Hypotheses of the pose in a map. Odometry moves them, and each scan corrects them or rules them out.

A step returns a new `Belief` and changes nothing, so the latest scan can be solved again.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import covariance_at, orthonormalised, rotated_covariance
from robust_perception.scans.alignment import Alignment
from robust_perception.slam.localisation.matching import Miss, SiteMatcher

# So many scans in a row must contradict a pose before it is given up.
_CONTRADICTED = 3
# While the map has nothing to say, one scan in so many is searched for round the pose.
_SEARCH_EVERY = 8
# A correction of over so many metres, beyond three deviations, is a jump that a second scan must confirm.
_JUMP = 3.0
# A fit with less than this share of the last one's overlap has to face a search.
_DOUBTFUL = 0.6


class Hypothesis(NamedTuple):
    pose: np.ndarray
    """Of the sensor in the map, at the middle of the latest sweep."""
    covariance: np.ndarray
    overlap: float
    """That of its last match."""
    misses: int = 0
    contradictions: int = 0
    """Both in a row."""

    @classmethod
    def of(cls, found: Alignment) -> 'Hypothesis':
        return cls(orthonormalised(found.pose), found.covariance, found.overlap)

    @property
    def sigma(self) -> float:
        """Of the position, in its worst direction."""
        return float(np.sqrt(np.linalg.eigvalsh(self.covariance[:3, :3])[-1]))

    def moved(self, motion: np.ndarray, covariance: np.ndarray) -> 'Hypothesis':
        """The motion's covariance is in the axes at its end."""
        pose = self.pose @ motion
        grown = covariance_at(self.covariance, pose[:3, 3] - self.pose[:3, 3])
        return self._replace(pose=pose, covariance=grown + rotated_covariance(covariance, pose[:3, :3]))


class Belief(NamedTuple):
    held: Hypothesis | None = None
    """The pose that has been given out, and that odometry carries on."""
    open: tuple[Hypothesis, ...] = ()
    """Look-alike places, or a jump that awaits its second scan."""

    def moved(self, motion: np.ndarray, covariance: np.ndarray) -> 'Belief':
        return Belief(
            self.held and self.held.moved(motion, covariance),
            tuple(each.moved(motion, covariance) for each in self.open),
        )


Corrected = tuple[Belief, Alignment | Miss | Refusal]
"""With a miss, the held pose stands, and nothing speaks against it."""


def corrected(belief: Belief, matcher: SiteMatcher) -> Corrected:
    held, fit = belief.held, None
    found = [
        each
        for pose, covariance, *_ in belief.open
        if isinstance(each := matcher.tracked(pose, covariance), Alignment)
    ]
    if held:
        fit = matcher.tracked(held.pose, held.covariance)
        found += _checked(held, fit, matcher) if isinstance(fit, Alignment) else []
    if found:
        return settled(found, matcher)
    if held and isinstance(fit, Miss):
        return _missed(held, fit, matcher)
    anywhere = matcher.anywhere()
    return (Belief(), anywhere) if isinstance(anywhere, Refusal) else settled(anywhere, matcher)


def settled(found: list[Alignment], matcher: SiteMatcher) -> Corrected:
    best, *rivals = left = [found[row] for row in matcher.unbeaten(found)]
    if not rivals:
        return Belief(Hypothesis.of(best)), best
    reason = f'{len(left)} poses fit about equally well, and are followed until the way tells them apart'
    return Belief(None, tuple(map(Hypothesis.of, left))), Refusal('ambiguous', reason)


def _checked(held: Hypothesis, fit: Alignment, matcher: SiteMatcher) -> list[Alignment]:
    """Odometry and ICP may have erred together. A rival that only ties does not unseat their pose."""
    if fit.overlap >= _DOUBTFUL * held.overlap or isinstance(
        rivals := matcher.searched([held.pose[:3, 3]]), Refusal
    ):
        return [fit]
    found = [fit, *rivals]
    stands = any(matcher.is_same(found[row].pose, fit.pose) for row in matcher.unbeaten(found))
    return [fit] if stands else rivals


def _missed(held: Hypothesis, miss: Miss, matcher: SiteMatcher) -> Corrected:
    held = held._replace(
        misses=held.misses + 1, contradictions=(held.contradictions + 1) * miss.is_contradicted
    )
    found: list[Alignment] | Refusal = Refusal('no_consensus', miss.reason)
    may_be_carried = miss.is_contradicted or held.misses <= _CONTRADICTED
    if may_be_carried or held.misses % _SEARCH_EVERY == 0:
        nearby = matcher.searched([held.pose[:3, 3]])
        reach = _JUMP + 3 * held.sigma
        near = (
            []
            if isinstance(nearby, Refusal)
            else [each for each in nearby if np.linalg.norm((each.pose - held.pose)[:3, 3]) < reach]
        )
        if len(near) == 1:
            return settled(near, matcher)
        found = matcher.anywhere() if may_be_carried else found
        if not isinstance(nearby, Refusal):
            found = nearby + ([] if isinstance(found, Refusal) else found)
    stands = held if held.contradictions < _CONTRADICTED else None
    if not isinstance(found, Refusal):
        rivals = tuple(Hypothesis.of(found[row]) for row in matcher.unbeaten(found))
        reason = 'the scan fits another place, so the robot may have been carried. The next scan decides'
        return Belief(stands, rivals), Refusal('ambiguous', reason)
    if miss.is_contradicted:
        return Belief(stands), Refusal(
            'no_consensus', f'the map contradicts the pose, as if the robot had been carried: {miss.reason}'
        )
    return Belief(held), miss
