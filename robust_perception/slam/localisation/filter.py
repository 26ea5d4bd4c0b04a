"""Hypotheses of the pose in a map. Odometry moves them, and each scan corrects them or rules them out.

A step returns a new `Belief` and changes nothing, so the latest scan can be solved again.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import covariance_at, orthonormalised, rotated_covariance
from robust_perception.scans.alignment import Alignment
from robust_perception.slam.localisation.matcher import Miss, SiteMatcher
from robust_perception.slam.localisation.vicinity import NO_FIXES, Vicinity

# So many scans in a row must speak against a pose before it is given up.
_DOUBTS, _MOST_RULED_OUT = 3, 100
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
    doubts: int = 0
    """Both in a row."""
    is_guess: bool = False
    """Odometry has been lost since its last match."""
    first_fit: np.ndarray | None = None
    """The pose of a weak fit that awaits a scan from another spot."""

    @classmethod
    def of(cls, found: Alignment) -> 'Hypothesis':
        return cls(orthonormalised(found.pose), found.covariance, found.overlap)

    @property
    def sigma(self) -> float:
        """Of the position, in its worst direction."""
        return float(np.sqrt(np.linalg.eigvalsh(self.covariance[:3, :3])[-1]))

    @property
    def first_pose(self) -> np.ndarray:
        return self.pose if self.first_fit is None else self.first_fit

    def reaches(self, pose: np.ndarray) -> bool:
        """Whether the way there would be a correction, and no jump."""
        return bool(np.linalg.norm((pose - self.pose)[:3, 3]) < _JUMP + 3 * self.sigma)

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
    ruled_out: tuple[Hypothesis, ...] = ()
    """Those that were open with them."""

    def moved(self, motion: np.ndarray, covariance: np.ndarray, is_guess: bool) -> 'Belief':
        """`is_guess` says that odometry was lost, so that the robot may be anywhere."""
        held = self.held and self.held.moved(motion, covariance)._replace(
            is_guess=self.held.is_guess or is_guess
        )
        still_open, ruled_out = (
            tuple(each.moved(motion, covariance) for each in some) for some in (self.open, self.ruled_out)
        )
        return Belief(held, still_open, ruled_out)


Corrected = tuple[Belief, Alignment | Miss | Refusal]
"""With a miss, the held pose stands, and nothing speaks against it."""


def corrected(belief: Belief, matcher: SiteMatcher, vicinity: Vicinity = NO_FIXES) -> Corrected:
    fits = [matcher.tracked(each.pose, each.covariance) for each in belief.open]
    found = [each for each in fits if isinstance(each, Alignment)]
    if held := belief.held:
        fit = matcher.tracked(held.pose, held.covariance)
        if unseated := _unseated(held, fit, matcher):
            return unseated
        if isinstance(fit, Alignment):
            return settled(_checked(held, fit, matcher), matcher)
        # A place that looks alike is no reason to leave a pose that nothing speaks against.
        is_doubted = fit.is_contradicted or held.is_guess
        return settled(found, matcher) if found and is_doubted else _missed(held, fit, is_doubted, matcher)
    after, best = _unheld(belief, found, matcher, vicinity)
    new, circle = after.held, vicinity.circle
    if not new or not circle or circle.holds(new.pose[:3, 3]):
        return after, best
    if any(matcher.is_same(new.pose, each.pose) for each in belief.open):
        return after, best
    # Either the fix or the scan is wrong, and one scan is too little to say which.
    near = [each for each in matcher.within(circle) if not matcher.is_same(each.pose, new.pose)]
    reason = 'the scan fits best far from the satellite fix. The next scans decide'
    return Belief(None, (new, *map(Hypothesis.of, near))), Refusal('ambiguous', reason)


def afresh(belief: Belief, matcher: SiteMatcher, vicinity: Vicinity = NO_FIXES) -> Corrected:
    """By a search of the whole map. The belief can only confirm what that finds, or be unseated."""
    held = belief.held
    if held and (unseated := _unseated(held, matcher.tracked(held.pose, held.covariance), matcher)):
        return unseated
    anywhere = _sought(matcher, vicinity, vicinity.is_whole_due)
    if isinstance(anywhere, Refusal):
        return Belief(), anywhere
    after, best = settled(anywhere, matcher)
    if not isinstance(best, Alignment) or (held and matcher.is_same(held.pose, best.pose)):
        return after, best
    # Any search may be just firm by luck, so a second scan must agree. Only odometry can say that it is from
    # another spot: two fits of a parked robot that lie apart contradict each other.
    moved = (each for each in belief.open if not matcher.is_same(each.first_pose, each.pose))
    firsts = (each.first_pose for each in moved if each.reaches(best.pose))
    return _unconfirmed(best, next(firsts, best.pose), matcher) or (after, best)


def _unseated(held: Hypothesis, fit: Alignment | Miss, matcher: SiteMatcher) -> Corrected | None:
    if not (rivals := matcher.challengers(held.pose, fit)):
        return None
    reason = 'the last scans fit another place better, so the robot may have been carried'
    return Belief(None, tuple(map(Hypothesis.of, rivals))), Refusal('ambiguous', reason)


def _unheld(belief: Belief, found: list[Alignment], matcher: SiteMatcher, vicinity: Vicinity) -> Corrected:
    """`found` are the fits of the open hypotheses."""
    if not found:
        return afresh(belief, matcher, vicinity)
    if vicinity.circle and all(vicinity.speaks_against(each.pose) for each in found):
        # Among many look-alikes, retrieval can miss the true one.
        found = [*found, *matcher.within(vicinity.circle)]
    return _narrowed(belief, vicinity.sifted(matcher.unbeaten(found)), matcher, vicinity)


def settled(found: list[Alignment], matcher: SiteMatcher) -> Corrected:
    best, *rivals = left = matcher.unbeaten(found)
    return _undecided(list(map(Hypothesis.of, left))) if rivals else (Belief(Hypothesis.of(best)), best)


def _sought(matcher: SiteMatcher, vicinity: Vicinity, is_whole_due: bool) -> list[Alignment] | Refusal:
    """Near the fix first. That may be beside a look-alike, so what fits there faces the whole map."""
    if vicinity.circle and (near := matcher.within(vicinity.circle)):
        return matcher.with_rivals(near)
    if vicinity.circle and not is_whole_due:
        return Refusal('no_consensus', 'no place near the satellite fix fits the scan')
    return matcher.anywhere()


def _undecided(left: list[Hypothesis], ruled_out: tuple[Hypothesis, ...] = ()) -> Corrected:
    reason = f'{len(left)} poses fit about equally well, and are followed until the way tells them apart'
    if len(left) == 1:
        reason = 'one pose is left, and is followed until enough of the way bears it out'
    return Belief(None, tuple(left), ruled_out), Refusal('ambiguous', reason)


def _unconfirmed(fit: Alignment, first: np.ndarray, matcher: SiteMatcher) -> Corrected | None:
    """A scan from the same spot only repeats the first one's luck."""
    if matcher.is_sure(fit) or not matcher.is_same(first, fit.pose):
        return None
    return _undecided([Hypothesis.of(fit)._replace(first_fit=first)])


def _narrowed(belief: Belief, left: list[Alignment], matcher: SiteMatcher, vicinity: Vicinity) -> Corrected:
    """The last one left must still beat a new search, which may find a place that the first one missed."""
    gone = [each for each in belief.open if not any(matcher.is_same(each.pose, other.pose) for other in left)]
    # Noise can tip one scan, so a place is ruled out only by several in a row.
    behind = [each._replace(doubts=each.doubts + 1) for each in gone if each.doubts + 1 < _DOUBTS]
    ruled_out = (*belief.ruled_out, *(each for each in gone if each.doubts + 1 >= _DOUBTS))[-_MOST_RULED_OUT:]
    first = belief.open[0].first_fit
    if behind or (len(left) == 1 and first is None and not matcher.is_firm(left[0])):
        return _undecided([*map(Hypothesis.of, left), *behind], ruled_out)
    if len(left) == 1 and first is not None and (waiting := _unconfirmed(left[0], first, matcher)):
        return waiting
    if len(left) == 1 and not isinstance(anywhere := _sought(matcher, vicinity, True), Refusal):
        known = [left[0].pose, *(each.pose for each in ruled_out)]
        left += [each for each in anywhere if not any(matcher.is_same(each.pose, pose) for pose in known)]
    after, found = settled(vicinity.sifted(matcher.unbeaten(left)), matcher)
    return after._replace(ruled_out=ruled_out if after.open else ()), found


def _checked(held: Hypothesis, fit: Alignment, matcher: SiteMatcher) -> list[Alignment]:
    """Odometry and ICP may have erred together. A rival that only ties does not unseat their pose."""
    if fit.overlap >= _DOUBTFUL * held.overlap or isinstance(
        rivals := matcher.around(held.pose, held.sigma), Refusal
    ):
        return [fit]
    stands = any(matcher.is_same(each.pose, fit.pose) for each in matcher.unbeaten([fit, *rivals]))
    return [fit] if stands else rivals


def _missed(held: Hypothesis, miss: Miss, is_doubted: bool, matcher: SiteMatcher) -> Corrected:
    held, nearby = held._replace(misses=held.misses + 1, doubts=(held.doubts + 1) * is_doubted), []
    if is_doubted or held.misses <= _DOUBTS or held.misses % _SEARCH_EVERY == 0:
        searched = matcher.around(held.pose, held.sigma)
        nearby = [] if isinstance(searched, Refusal) else searched
        near = [each for each in nearby if held.reaches(each.pose)]
        if len(near) == 1:
            return settled(near, matcher)
    if not is_doubted:
        return Belief(held), miss
    stands, anywhere = held if held.doubts < _DOUBTS else None, matcher.anywhere()
    if found := [each for each in nearby if matcher.is_firm(each)] + (
        [] if isinstance(anywhere, Refusal) else anywhere
    ):
        rivals = tuple(map(Hypothesis.of, matcher.unbeaten(found)))
        reason = 'the scan fits another place, so the robot may have been carried. The next scan decides'
        return Belief(stands, rivals), Refusal('ambiguous', reason)
    return Belief(stands), Refusal(
        'no_consensus', f'the robot may have been carried, as the scan does not fit its pose: {miss.reason}'
    ).with_figures(**miss.figures)
