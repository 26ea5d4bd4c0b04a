"""What a robot that has no pose makes of searches that fit only just."""

from types import SimpleNamespace

import numpy as np
from loop_drives import planar

from robust_perception.estimate import Refusal
from robust_perception.scans.alignment import Alignment
from robust_perception.slam.localisation.filter import Belief, afresh, corrected
from robust_perception.slam.localisation.matcher import Miss
from robust_perception.slam.localisation.matching import CloudSiteMatcher
from robust_perception.slam.odometry.settings import ScanOdometrySettings

STEP, NOISE = planar(1), 0.01 * np.eye(6)


class FitsAt(CloudSiteMatcher):
    """A scan that fits the map at one x, with this share of its points."""

    def __init__(self, x, agreement):
        super().__init__(
            None, SimpleNamespace(surface=SimpleNamespace(voxel=0.5)), None, ScanOdometrySettings()
        )
        self.fit = object.__new__(Alignment)
        evidence = SimpleNamespace(agreement=agreement)
        vars(self.fit).update(pose=planar(x), covariance=NOISE, overlap=0.5, conflict=0.0, evidence=evidence)

    def tracked(self, predicted, covariance):
        return self.fit if self.is_same(predicted, self.fit.pose) else Miss('elsewhere')

    def anywhere(self):
        return self._firm([self.fit])

    def _ranked(self, found):
        return range(len(found))


def places(*scans, step=STEP, correct=corrected):
    belief, found = Belief(), []
    for scan in scans:
        belief, fit = correct(belief.moved(step, NOISE, False), FitsAt(*scan))
        found.append(None if isinstance(fit, Refusal) else fit.pose[0, 3])
    return found


def test_a_lucky_fit_among_failed_searches_gives_no_pose():
    assert places((0, 0.1), (10, 0.27), (2, 0.1), (3, 0.27), (4, 0.2)) == [None, None, None, None, 4]


def test_a_parked_robot_does_not_confirm_its_own_weak_fit():
    assert places((0, 0.1), *[(10, 0.27)] * 4, step=planar()) == [None] * 5
    assert places((0, 0.1), (10, 0.27), (10, 0.5), step=planar()) == [None, None, 10]


def test_two_searches_that_agree_within_a_correction_give_one():
    assert places((0, 0.1), (1, 0.27), (4, 0.27)) == [None, None, 4]


def test_the_very_first_scan_is_held_to_the_same_rule():
    assert places((9, 0.27), (1, 0.27), (2, 0.27)) == [None, None, 2]


def test_a_strong_fit_needs_no_second():
    assert places((0, 0.5)) == [0]
    assert places((0, 0.1), (1, 0.5)) == [None, 1]


def test_with_a_search_for_every_scan_weak_fits_confirm_each_other_but_no_jump():
    scans = [(x, 0.27) for x in (0, 1, 2, 3, 30)]
    assert places(*scans, correct=afresh) == [None, 1, 2, 3, None]


def test_weak_fits_of_a_parked_robot_that_lie_apart_confirm_nothing():
    assert places((0, 0.27), (2.5, 0.27), step=np.eye(4)) == [None, None]
    assert places((0, 0.5), (0, 0.27), (2.5, 0.27), step=np.eye(4), correct=afresh) == [0, 0, None]
