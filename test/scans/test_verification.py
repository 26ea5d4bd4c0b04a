"""The score, and what the verdict makes of it."""

import numpy as np
import pytest
import sampled_scenes as scenes

import robust_perception as rp
from robust_perception.geometry.poses import inverse, make_pose, yaw_rotation
from robust_perception.scans.evidence import Evidence
from robust_perception.scans.global_search import search
from robust_perception.scans.likelihood import Score, scores
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.verification import Candidate, Prior, choose, reason_against
from robust_perception.simulation.scene import Scene, box
from robust_perception.simulation.town import road_pose, town


def score_of(agreement, contradiction, others=0.4, views=2, max_conflict=0.15):
    shares = [(agreement, contradiction)] + [(0.02, others)] * 7
    return scores([Evidence(np.eye(4), 0.0, 0.0, *each) for each in shares], views, max_conflict)[0]


@pytest.mark.parametrize(
    ('overlap', 'conflict', 'words'),
    [
        (0.2, 0.0, 'only 20% of the surfaces agree, where min_overlap asks for 25%'),
        (0.2496, 0.0, 'only 24.96% of the surfaces agree, where min_overlap asks for 25.00%'),
        (0.5, 0.152, '15.2% stand where the other scan saw empty space, and max_conflict allows 15.0%'),
    ],
)
def test_a_broken_limit_is_named_and_never_reads_the_same_as_the_figure(overlap, conflict, words):
    assert words in reason_against(Evidence(np.eye(4), overlap, conflict, 0.0, 0.0), 0.25, 0.15)


def test_a_refused_pair_keeps_the_figures_of_its_best_pose():
    random = np.random.default_rng(0)
    scene = town(random)
    source, target = (scene.scan(road_pose(each), random) for each in (0, 3))
    found, refused = (rp.register_scans(source, target, 0.3, noise_bound=each) for each in (0, 1e-6))
    assert (found.ok, refused.ok, refused.details['voxel']) == (True, False, 0.3)
    assert refused.details['overlap'] == pytest.approx(found.details['overlap'])


def test_agreement_raises_the_score_and_contradiction_lowers_it():
    assert score_of(0.4, 0.0) > score_of(0.1, 0.0) > score_of(0.1, 0.05)


def test_escaping_contradiction_earns_nothing_where_wrong_poses_escape_it_too():
    assert score_of(0.05, 0.0, others=0.0) == score_of(0.05, 0.0, others=0.0, views=0)
    assert score_of(0.05, 0.0, others=0.0).against_chance < 0 < score_of(0.05, 0.0).against_chance


def leading_score(agreement, contradiction, others):
    shares = [(agreement, contradiction)] + [(0.01, each) for each in others]
    return scores([Evidence(np.eye(4), 0.0, 0.0, *each) for each in shares], 2, 0.15)[0].against_chance


def test_escaping_contradiction_earns_less_where_many_wrong_poses_escape_it():
    assert leading_score(0.05, 0.0, [0.0] * 5 + [0.4] * 10) < 2 < leading_score(0.05, 0.0, [0.27] * 15)


def test_absurd_rivals_do_not_excuse_a_contradicted_pose():
    assert leading_score(0.3, 0.13, [0.9] * 15) < 2


def test_having_no_rival_does_not_count_against_a_pose():
    (alone,) = scores([Evidence(np.eye(4), 0.0, 0.0, 0.5, 0.06)], 2, 0.15)
    assert alone.against_chance > 2


def test_a_refusal_quotes_the_share_that_decided():
    best = Candidate(None, Evidence(np.eye(4), overlap=0.47, conflict=0.0, agreement=0.14, contradiction=0.0))
    assert '14% of the points' in choose([(Score(1.3, 1.3), best)], 2.0, 0.15).reason


def test_a_higher_max_conflict_forgives_more():
    assert score_of(0.3, 0.15).against_chance < 2 < score_of(0.3, 0.15, max_conflict=0.5).against_chance


def test_between_two_sensors_more_agreement_does_not_beat_a_rival():
    assert score_of(0.8, 0.0).against_rivals == score_of(0.2, 0.0).against_rivals
    assert score_of(0.8, 0.0, views=1).against_rivals > score_of(0.2, 0.0, views=1).against_rivals + 2


@pytest.fixture(scope='module')
def dead_end():
    """It is its own mirror image, but no pose maps it onto itself."""
    random = np.random.default_rng(0)
    walls = [box((-15, y, 0), (50, 1, 4)) for y in (-4.5, 4.5)] + [box((10, 0, 0), (1, 10, 4))]
    pillars = [box((x, y, 0), (size, 1.5, 4)) for x, size in ((-7, 2), (5, 1)) for y in (-3.5, 3.5)]
    scene = Scene([box((0, 0, -1), (100, 100, 1)), *walls, *pillars])
    first, second = make_pose(yaw_rotation(1.0), [0, 0.3, 1.3]), make_pose(None, [1, -0.2, 1.3])
    return scene.scan(first, random), scene.scan(second, random), inverse(second) @ first


@pytest.mark.parametrize(('agreement', 'status'), [(0.4, 'ambiguous'), (0.15, None)])
def test_a_mirror_image_that_agrees_more_only_has_to_beat_chance(agreement, status):
    best, mirror = (
        Candidate(None, Evidence(np.diag([1, sign, 1, 1]), 0.3, 0.05, share, 0.03))
        for sign, share in ((1, 0.2), (-1, agreement))
    )
    found = choose([(Score(4.4, 1.7), best), (Score(1.5, -3.4), mirror)], 2.0, 0.15)
    assert getattr(found, 'status', None) == status


def test_a_mirrored_scan_of_a_symmetric_place_is_refused(dead_end):
    estimate = rp.register_scans(dead_end[0] * [1, -1, 1], dead_end[1], 0.2)
    assert estimate.status == 'ambiguous'
    assert 'left-handed' in estimate.reason


def test_scans_of_one_sensor_are_registered_in_a_symmetric_place(dead_end):
    found = search(Scan(dead_end[0], 0.2), Scan(dead_end[1], 0.2), ScanSettings(), Prior(one_sensor=True))
    assert scenes.is_near(found.pose, dead_end[2])


@pytest.mark.parametrize('seed', range(3))
def test_a_street_is_registered_but_its_mirror_image_is_not(seed):
    random = np.random.default_rng(seed)
    scene, first, second = town(random), road_pose(30), road_pose(45)
    source, target = scene.scan(first, random), scene.scan(second, random)
    assert scenes.is_near(rp.register_scans(source, target, 0.3).model, inverse(second) @ first)
    assert not rp.register_scans(source * [1, -1, 1], target, 0.3).ok
