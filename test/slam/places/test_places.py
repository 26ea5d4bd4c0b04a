"""Place matching on simulated drives, without ROS."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree
from town_drive import MOUNT, VOXEL, assert_near, scan_from

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, pose_values, transform, yaw_rotation
from robust_perception.io.bags.schemas import messages
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.io.messages.transforms import add_transforms
from robust_perception.simulation.drives import drifting
from robust_perception.simulation.town import lane_pose
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.map.assembled import AssembledMap
from robust_perception.slam.map.assembly import poses_on_path
from robust_perception.slam.measurements import LidarScan, OdometryPose
from robust_perception.slam.places.keyframe_selection import KeyframeSelector
from robust_perception.slam.places.loop_proposal import LoopProposer
from robust_perception.slam.places.settings import PlaceSettings
from robust_perception.slam.system import SlamSystem, Stage

UNSTATED = np.zeros((6, 6))
OUT = [(each, False) for each in range(0, 48, 6)]
BACK = [(each, True) for each in range(45, -3, -6)]


def stamp(index):
    return SECOND * (1 + index)


@cache
def scan(place, seed=0):
    return scan_from(lane_pose(*place) @ MOUNT, seed)


def odom(index, pose, covariance=UNSTATED):
    return OdometryPose.of(messages.odometry(stamp(index), 'odom', 'base', pose, covariance))


def cloud(index, place, seed=0):
    return LidarScan(messages.cloud(stamp(index), 'lidar', scan(place, seed)))


class Robot:
    def __init__(self, mounted=True, **settings):
        self.settings, self.complaints = PlaceSettings(voxel=VOXEL, **settings), []
        self.selector = KeyframeSelector(self.settings, lambda _, words: self.complaints.append(words))
        self.proposer, self.truth, self.reports = LoopProposer(self.settings), {}, []
        if mounted:
            self.mount()

    def mount(self):
        add_transforms(self.selector.frames, messages.transform(0, 'base', 'lidar', MOUNT), True)

    def drive(self, places, start=0, seed=0, severity=2.0):
        """Its odometry starts at the origin."""
        poses = [lane_pose(*each) for each in places]
        odometry = drifting(inverse(poses[0]) @ poses, np.random.default_rng(start), severity)
        for index, (place, pose, reckoned) in enumerate(zip(places, poses, odometry, strict=True), start):
            self.truth[str(stamp(index))] = pose
            queries = self.selector.add_odometry(odom(index, reckoned))
            queries += self.selector.add_scan(cloud(index, place, seed))
            self.reports += map(self.proposer.process, queries)
        return self

    def true_candidates(self):
        candidates = [each for report in self.reports for each in report.candidates]
        for each in candidates:
            assert_near(matrix_of(each.pose), inverse(self.truth[each.first]) @ self.truth[each.second], 0.15)
        return candidates


@pytest.fixture(scope='module')
def returned():
    return Robot().drive(OUT + BACK)


def test_the_way_back_is_matched_to_the_way_out(returned):
    candidates = returned.true_candidates()
    assert len({each.second for each in candidates}) >= 4
    assert all(int(each.first) < stamp(len(OUT)) <= int(each.second) for each in candidates)
    assert all(np.linalg.eigvalsh(each.covariance).min() > 0 for each in candidates)


def test_the_map_lies_under_the_path_even_where_the_path_has_other_stamps(returned):
    frame = make_pose(yaw_rotation(1.0), np.array([100.0, 0, 5]))
    poses = {key: frame @ pose for key, pose in returned.truth.items()}
    keyframes, stamps = returned.proposer.keyframes.all, np.array(list(map(int, poses)))
    placed = poses_on_path(keyframes, stamps[::-1], pose_values(np.array(list(poses.values())))[::-1])
    world = np.vstack([transform(frame @ lane_pose(*each) @ MOUNT, scan(each)) for each in OUT + BACK])
    cloud = AssembledMap(keyframes, placed, 'map', VOXEL, PlaceSettings()).cloud
    assert cKDTree(world).query(cloud.points)[0].max() < 2 * VOXEL

    sparse = poses_on_path(keyframes, stamps[::3], pose_values(np.array(list(poses.values())))[::3])
    assert sparse.keys() == placed.keys()
    for key, pose in sparse.items():
        assert_near(pose, poses[key], 1.0, 3.0)


@pytest.mark.parametrize('row', [[0] * 7, [np.nan, 0, 0, 0, 0, 0, 1], [0, 0, 0, 0, 0, 0, np.inf]])
def test_a_malformed_pose_on_the_path_is_left_out(returned, row):
    keyframes, stamps = returned.proposer.keyframes.all, np.array(list(map(int, returned.truth)))
    path = pose_values(np.array(list(returned.truth.values())))
    path[0] = row
    placed = poses_on_path(keyframes, stamps, path)
    assert len(placed) == len(keyframes)
    for key, pose in placed.items():
        assert_near(pose, returned.truth[key], 1.0, 3.0)


def test_a_frame_that_is_called_its_own_parent_keeps_its_mounting():
    frames = Robot().selector.frames
    add_transforms(frames, messages.transform(0, 'base', 'lidar', MOUNT), True)
    (complaint,) = add_transforms(frames, messages.transform(0, 'lidar', 'lidar', np.eye(4)), False)
    assert 'its own parent' in complaint
    assert_near(frames.lookup('base', 'lidar', SECOND), MOUNT)


def test_keyframes_follow_the_area_and_not_the_time():
    robot, way = Robot(), OUT + [(each, False) for each in range(39, 0, -6)]
    first = len(robot.drive(way * 2, severity=0.5).proposer.keyframes)
    assert first <= len(way) + 2
    assert robot.proposer.counts['sightings'] >= 2 * len(way) - 4
    assert robot.true_candidates()


def test_after_a_break_in_odometry_places_are_found_by_their_descriptors_alone():
    robot = Robot().drive(OUT[:4]).drive([(15, True), (9, True)], start=100)
    assert {each.second for each in robot.true_candidates()} == {str(stamp(100)), str(stamp(101))}


def test_a_revisit_is_found_even_where_odometry_puts_it_far_away():
    robot, slips = Robot(), 20
    for index, place in enumerate(OUT + OUT[-1:] * slips + BACK):
        robot.truth[str(stamp(index))] = pose = lane_pose(*place)
        astray = make_pose(None, [0, 5.0 * np.clip(index - len(OUT), 0, slips), 0]) @ pose
        queries = robot.selector.add_odometry(odom(index, astray))
        if not len(OUT) <= index < len(OUT) + slips:
            queries += robot.selector.add_scan(cloud(index, place))
        robot.reports += map(robot.proposer.process, queries)
    assert {each.visit.part for each in robot.proposer.keyframes.all} == {0}
    assert any(int(each.first) < stamp(len(OUT)) <= int(each.second) for each in robot.true_candidates())


def test_another_town_where_odometry_expects_a_revisit_gives_no_candidate():
    robot = Robot()
    for index, place in enumerate(OUT + BACK):
        queries = robot.selector.add_odometry(odom(index, lane_pose(*place)))
        queries += robot.selector.add_scan(cloud(index, place, seed=int(index >= len(OUT))))
        robot.reports += map(robot.proposer.process, queries)
    assert robot.proposer.counts['proposed'] > 0
    assert robot.proposer.counts['candidates'] == 0


def test_a_report_names_what_measured_its_candidates(returned):
    named = [(bool(each.candidates), each.values['solved_by']) for each in returned.reports]
    assert all(measured == bool(names) for measured, names in named)
    assert any('consistent_set' in names for _, names in named)


def test_neighbours_are_measured_on_request():
    candidates = Robot(match_neighbours=True).drive(OUT[:3]).true_candidates()
    assert [(int(each.first), int(each.second)) for each in candidates] == [
        (stamp(0), stamp(1)),
        (stamp(1), stamp(2)),
    ]


def test_past_max_keyframes_it_says_so():
    robot = Robot(max_keyframes=2).drive(OUT[:3])
    assert [each.status for each in robot.reports] == ['ok', 'ok', 'full']
    assert len(robot.proposer.keyframes) == 2


def test_a_bag_that_starts_again_starts_the_map_again():
    robot = Robot().drive(OUT[:3]).drive(OUT[5:6])
    assert [each.key for each in robot.proposer.keyframes.all] == [str(stamp(0))]


def test_scans_wait_for_their_odometry_and_their_mounting():
    late, prompt = Robot(mounted=False).selector, Robot().selector
    expected = []
    for index, place in enumerate(OUT[:3]):
        expected += prompt.add_odometry(odom(index, lane_pose(*place))) + prompt.add_scan(cloud(index, place))
        assert late.add_scan(cloud(index, place)) == []
    assert [late.add_odometry(odom(index, lane_pose(*place))) for index, place in enumerate(OUT[:3])] == [
        []
    ] * 3
    add_transforms(late.frames, messages.transform(0, 'base', 'lidar', MOUNT), True)
    found = late.take()
    assert (
        [each.key for each in found] == [each.key for each in expected] == [str(stamp(n)) for n in range(3)]
    )
    assert np.array_equal(found[-1].points, expected[-1].points)


@pytest.mark.parametrize(
    ('mounted', 'odometry', 'cause'),
    [
        (True, [], 'no odometry has come'),
        (True, [5, 6], 'odom is known from 6.000'),
        (False, [0], 'set base_frame'),
    ],
)
def test_a_scan_that_cannot_be_placed_is_counted_with_its_cause(mounted, odometry, cause):
    robot = Robot(mounted)
    for index in odometry:
        robot.selector.add_odometry(odom(index, np.eye(4)))
    assert robot.selector.add_scan(cloud(0, OUT[0])) + robot.selector.finish() == []
    assert robot.selector.counts['unplaced_scans'] == 1
    assert cause in robot.complaints[0]


@pytest.mark.parametrize('step', [0.75, 1.05, 5.05, 37.05])
@pytest.mark.parametrize('latency', [0, 2, 5])
def test_scans_that_lag_over_a_step_of_the_clock_get_their_own_poses(step, latency):
    robot, places = Robot(keyframe_spacing=0.1), {}
    stamps = [round(SECOND * (100 + index / 10 - step * (index >= 60))) for index in range(100)]
    for index in range(len(stamps)):
        pose = make_pose(np.eye(3), np.array([5.0 + index, 0, 0]))
        message = messages.odometry(stamps[index], 'odom', 'base', pose, UNSTATED)
        queries = robot.selector.add_odometry(OdometryPose.of(message))
        if index >= 50:
            points = scan(OUT[0])[::20]
            queries += robot.selector.add_scan(
                LidarScan(messages.cloud(stamps[index - latency], 'lidar', points))
            )
        places |= {round(each.visit.pose[0, 3] - 5, 3): each.visit.stamp for each in queries}
    assert all(place == int(place) and stamps[int(place)] == stamp for place, stamp in places.items())
    assert len(places) >= (50 if latency < 2 else 38)


def test_a_stray_scan_is_counted_once_later_ones_have_passed_it():
    robot = Robot().drive(OUT[:2])
    robot.selector.add_scan(cloud(-1, OUT[0]))
    for index in range(2, 32):
        robot.selector.add_odometry(odom(index, robot.selector.odometry.at(stamp(1))[0]))
        assert robot.selector.add_scan(cloud(index, OUT[1])) == []
    assert robot.selector.counts['unplaced_scans'] == 1


def test_a_robot_that_is_carried_back_has_no_pose_until_loops_put_it_on_the_map():
    """Its odometry goes on from where it was lost, with a huge variance, as scan_registration's does."""
    robot, loops = Robot(), Backend(BackendSettings())
    carried, statuses = [(each, True) for each in (21, 15, 9, 3)], []
    slip = lane_pose(*OUT[-1]) @ inverse(lane_pose(*carried[0]))
    for index, place in enumerate(OUT + carried):
        lost = index >= len(OUT)
        reckoned = slip @ lane_pose(*place) if lost else lane_pose(*place)
        message = odom(index, reckoned, 1e6 * lost * np.eye(6))
        loops.intake.add_odometry(message)
        for query in robot.selector.add_odometry(message) + robot.selector.add_scan(cloud(index, place)):
            loops.intake.add_edges(robot.proposer.process(query).candidates)
        report = loops.settle()
        statuses.append(report.status)
        if report.pose:
            assert_near(report.pose.pose, lane_pose(*place), 0.3, 1.0)
    assert (report.values['breaks'], statuses[-1]) == (1, 'ok')


@pytest.mark.parametrize('accepted', [True, False])
def test_a_place_is_kept_after_all_if_the_graph_rejects_its_revisits(accepted):
    drive = Robot().drive(OUT).drive(OUT, start=100)
    known = len(drive.proposer.keyframes)
    for candidate in (each for report in drive.reports for each in report.candidates):
        drive.proposer.reserve.hear(candidate, accepted)
    drive.proposer.fill_gaps()
    assert (known, len(drive.reports)) == (len(OUT), 2 * len(OUT))
    expected = known if accepted else 2 * known
    assert len(drive.proposer.keyframes) == len(drive.proposer.log.keyframes) == expected


def test_scans_that_still_wait_when_a_bag_starts_again_give_no_loops_in_the_new_run():
    def loops(starts_again):
        robot, system, waiting, reports = Robot(), SlamSystem(), [], []
        system.selection = Stage(lambda job: job(robot.selector))
        system.proposal = Stage(waiting.append, reports.append)
        for index, place in enumerate([*OUT, *BACK]):
            system.add(odom(index, lane_pose(*place)))
            system.add(cloud(index, place))
        if starts_again:
            system.add(odom(0, lane_pose(*OUT[0])))
        for job in waiting:
            job(robot.proposer)
        return sum(len(each.candidates) for each in reports)

    assert loops(False) > 0
    assert loops(True) == 0
