"""The drives of loop_drives.py as other front ends send them. Every message has been through CDR."""

from functools import cache
from typing import NamedTuple

import numpy as np
from loop_drives import COVARIANCE, Square, stamp
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_values
from robust_perception.io.messages.front_ends import DEFINITIONS, MAP_GRAPH, POSE_GRAPH


class Link(NamedTuple):
    """With its covariance as on `loop_candidates`. Kinds 0 and 1 are odometry and a loop in both types."""

    kind: int
    first: int
    second: int
    pose: np.ndarray
    covariance: np.ndarray = COVARIANCE
    robots: tuple[int, int] = (0, 0)

    def own_covariance(self):
        """In the second pose's axes."""
        turn = np.kron(np.eye(2), self.pose[:3, :3])
        return turn.T @ self.covariance @ turn


class Drive(Square):
    def __init__(self, count=50, **options):
        super().__init__(count, build=lambda _, *fields: fields, key=int, **options)

    def links(self, stop=None):
        """Odometry, then loops, among the poses before `stop`."""
        links = [self.link(each) for each in self.edges() + self.loops()]
        return [each for each in links if each.second < (stop or self.count)]

    @staticmethod
    def link(edge):
        topic, (first, second, pose, covariance) = edge
        return Link(int(topic != 'odometry_edges'), int(first), int(second), pose, covariance)


@cache
def typestore(*renames, ros1=False):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    for name, text in DEFINITIONS.items():
        for old, new in renames:
            text = text.replace(old, new)
        store.register(get_types_from_msg(text, name))
    return store


def make(name, *fields):
    return typestore().types[name.replace('/', '/msg/')](*fields)


def header(time):
    return make('std_msgs/Header', make('builtin_interfaces/Time', time // SECOND, time % SECOND), 'map')


def placed(pose, kind='Pose'):
    """A 4x4 matrix, or its seven numbers."""
    values = pose if np.ndim(pose) == 1 else pose_values(pose[None])[0]
    place = make('geometry_msgs/Point' if kind == 'Pose' else 'geometry_msgs/Vector3', *values[:3])
    return make(f'geometry_msgs/{kind}', place, make('geometry_msgs/Quaternion', *values[3:]))


def sent(message):
    store, name = typestore(), message.__msgtype__
    return store.deserialize_cdr(store.serialize_cdr(message, name), name)


def ends_of(links):
    odometry = [each for each in links if each.kind in (0, 6)]
    return sorted({(e.robots[0], key) for e in odometry for key in (e.first, e.second)})


def pose_graph(links, time=None, poses=None, offset=0, delay=0, nodes=None):
    """As Kimera-VIO sends it: stamps on the nodes alone. `offset` is added to keys, and `delay` to times."""
    ends, swap = ends_of(links) if nodes is None else nodes, np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)
    listed = [
        make(
            'pose_graph_tools_msgs/PoseGraphNode',
            *(header(stamp(place + delay)), robot, offset + place),
            placed(np.eye(4) if poses is None else poses[place]),
        )
        for robot, place in ends
    ]
    edges = [
        make(
            'pose_graph_tools_msgs/PoseGraphEdge',
            *(header(0), offset + each.first, offset + each.second, *each.robots, each.kind),
            *(placed(each.pose), each.own_covariance()[swap].ravel()),
        )
        for each in links
    ]
    time = stamp(max(place for _, place in ends) + delay) if time is None else time
    return sent(typestore().types[POSE_GRAPH](header(time), listed, edges))


def map_graph(links, time=None, poses=None, map_from_odom=None, delay=0, ids=None):
    """`poses` are in the odometry frame. Ids are places plus one, since RTAB-Map counts from 1."""
    correction = np.eye(4) if map_from_odom is None else map_from_odom
    places = [place for _, place in ends_of(links)] if ids is None else ids
    listed = [placed(correction @ (np.eye(4) if poses is None else poses[each])) for each in places]
    parts = [
        make(
            'rtabmap_msgs/Link',
            *(each.first + 1, each.second + 1, each.kind, placed(each.pose, 'Transform')),
            np.linalg.pinv(each.own_covariance()).ravel(),
        )
        for each in links
    ]
    time = stamp(max(places) + delay) if time is None else time
    fields = header(time), placed(correction, 'Transform'), np.array(places, np.int32) + 1, listed, parts
    return sent(typestore().types[MAP_GRAPH](*fields))
