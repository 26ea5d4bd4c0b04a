import numpy as np
import pytest
from town_drive import VOXEL, scan_at, scan_from

from robust_perception.geometry.poses import make_pose, yaw_rotation
from robust_perception.scans.place_descriptor import describe_place, resemblances, similarity
from robust_perception.scans.scan import Scan
from robust_perception.simulation.town import road_pose
from robust_perception.slam.places.settings import PlaceSettings


def view(points):
    return describe_place(Scan(points, VOXEL))


@pytest.fixture(scope='module')
def places():
    return [view(scan_at(distance)) for distance in range(0, 220, 44)]


@pytest.mark.parametrize(('place', 'yaw', 'ahead'), [(0, 0.0, 3.0), (1, np.pi, 6.0), (3, 2.0, -4.0)])
def test_a_place_is_known_from_any_heading_and_its_distance_is_told(places, place, yaw, ahead):
    seen = view(scan_from(road_pose(44 * place) @ make_pose(yaw_rotation(yaw), np.array([ahead, 0, 0]))))
    assert np.argmax(resemblances(seen, np.array([each.signature for each in places]))) == place
    found = similarity(seen, places[place])
    assert found.score > 1.5 * PlaceSettings().min_likeness
    assert found.distance * VOXEL == pytest.approx(abs(ahead), abs=1.0)


def test_another_town_is_unlike(places):
    stranger = view(scan_at(0, seed=1))
    assert max(similarity(stranger, each).score for each in places) < PlaceSettings().min_likeness


def test_bare_ground_is_like_nothing(places):
    ground = np.random.default_rng(0).uniform((-20, -20, -2), (20, 20, -1.99), (20_000, 3))
    assert similarity(view(ground), places[0]).score == 0
