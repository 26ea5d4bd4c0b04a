"""The arguments of every command. Nothing here loads numpy, so help and usage errors come at once."""

import argparse
import math
from collections.abc import Callable

from robust_perception.cli.flags import add_flags, flag_of
from robust_perception.fitting.settings import MatchSettings
from robust_perception.graph.settings import OptimizeSettings
from robust_perception.scans.settings import ScanSettings

_MODELS = (
    'rigid, levelled (x1 y1 z1 x2 y2 z2); mesh (x1 y1 z1 x2 y2 z2 dx dy dz kind); '
    'shape, absolute_pose (u v X Y Z); '
    'homography, fundamental, essential, planar_motion, panorama (x1 y1 x2 y2); '
    'triangulation (u v p11 p12 p13 p14 p21 p22 p23 p24 p31 p32 p33 p34); linear (a1 ... an b)'
)
_TOPIC_HELP = {
    'points': 'the scans',
    'scan': "a 2D laser's scans, in their place",
    'odom': "the robot's own odometry, which aids the scans; none goes without",
    'imu': 'an IMU, which aids the scans',
    'fix': 'satellite fixes; none goes without',
    'odometry_edges': 'odometry as graph edges',
    'loop_candidates': 'loop candidates from another front end',
    'graph': 'a pose_graph_tools_msgs/PoseGraph or rtabmap_msgs/MapGraph',
}


def _register(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'source', metavar='SOURCE', help='a PCD, PLY, LAS, E57, KITTI .bin, .npy or text cloud'
    )
    parser.add_argument('target', metavar='TARGET', help='the cloud to map it into')
    parser.add_argument('--plot', metavar='FILE.png', help='save a picture of the clouds from above')
    parser.add_argument('--json', action='store_true', help="print the estimate's fields as JSON")
    _add_ups(parser, source='source', target='target')
    add_flags(parser, ScanSettings)


def _add_ups(parser: argparse.ArgumentParser, **sides: str) -> None:
    for name, side in sides.items():
        text = f'against gravity, in the {side}'
        parser.add_argument(f'--{name}-up', nargs=3, type=float, metavar=('X', 'Y', 'Z'), help=text)


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('model', metavar='MODEL', help=f'with its columns: {_MODELS}')
    parser.add_argument(
        'file',
        metavar='FILE',
        help='an image; or a text table or .npy, one match a row, with sigma, weight and score optional',
    )
    parser.add_argument(
        'target',
        metavar='TARGET',
        nargs='?',
        help='the second image, or the target points if FILE holds only the source points',
    )
    parser.add_argument('--all', action='store_true', help='find every plane or body, and not one')
    parser.add_argument(
        '--depth', metavar='IMAGE', help='for absolute_pose from images: the depth of the first'
    )
    _add_ups(parser, source='points of absolute_pose; z by default', target='camera of absolute_pose')
    parser.add_argument(
        '--intrinsics', nargs='+', metavar='CAMERA', help='fx fy cx cy, or a calibration YAML or matrix file'
    )
    parser.add_argument('--intrinsics2', nargs='+', metavar='CAMERA', help='of image 2, if it differs')
    parser.add_argument(
        '--rectified', action='store_true', help="the images are rectified: use the YAML's projection matrix"
    )
    parser.add_argument(
        '--principal-point',
        nargs=2,
        type=float,
        metavar=('CX', 'CY'),
        help='for panorama, in pixels: usually the middle of the image',
    )
    parser.add_argument(
        '--initial',
        metavar='FILE',
        help='the model for ibco or tree_search to start from: what --json printed, or a matrix or vector',
    )
    parser.add_argument('--no-progress', action='store_true', help='draw no bar during a long search')
    parser.add_argument('--plot', metavar='FILE.png', help='save a picture of the inliers and the residuals')
    parser.add_argument('--json', action='store_true', help="print the estimate's fields as JSON")
    add_flags(parser, MatchSettings)


def _graph(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'inputs',
        nargs='+',
        metavar='IN',
        help='a g2o, TORO or multi-robot CSV file, or a folder of them; several are read as one graph',
    )
    text = 'save the poses with the accepted edges (.g2o) or as a trajectory (.tum)'
    _add_repeatable(parser, '-o', '--output', metavar='OUT', text=text)
    parser.add_argument('--plot', metavar='FILE.png', help='save a picture of the path and its loops')
    parser.add_argument('--json', action='store_true', help="print the estimate's fields as JSON")
    add_flags(parser, OptimizeSettings)


def _survey(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'scans', nargs='+', metavar='SCANS', help='cloud files, LAS, LAZ and E57 too, or folders of them'
    )
    parser.add_argument(
        '-o',
        '--output',
        required=True,
        metavar='DIR',
        help='the folder for the poses, graph, merged cloud and report; a second run there resumes',
    )
    parser.add_argument('--json', action='store_true', help='print the result as JSON')
    add_flags(parser, ScanSettings)


def _replay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('bag', metavar='BAG', help='a rosbag2 folder, or a .db3, .mcap or ROS 1 .bag file')
    parser.add_argument('-o', '--output', metavar='DIR', required=True, help='the folder for the results')
    parser.add_argument('--json', action='store_true', help='print the outcome as JSON')
    _add_ply(parser)
    parser.add_argument('--start', type=_seconds, default=0.0, metavar='S', help='skip this much of the bag')
    parser.add_argument('--duration', type=_seconds, metavar='S', help='replay only this much')
    parser.add_argument(
        '--map', metavar='MAP.db', help='go on from this map, in its frame. It is not changed'
    )
    parser.add_argument('--reference', metavar='TUM', help='a true trajectory, to give the error against')
    topics = parser.add_argument_group(
        'topics', 'Each is found by its type if only one fits; none turns it off.'
    )
    for name, text in _TOPIC_HELP.items():
        topics.add_argument(flag_of(name), metavar='TOPIC', help=text)
    settings = parser.add_argument_group('settings')
    _add_repeatable(settings, '--params-file', metavar='YAML', text="the nodes' parameters")
    text = 'one parameter, of every node that has it or of one'
    _add_repeatable(settings, '-p', '--param', metavar='[NODE:]NAME:=VALUE', text=text)
    settings.add_argument('--voxel', metavar='M', help='the same as -p voxel:=M')


def _view(parser: argparse.ArgumentParser) -> None:
    text = 'the folder of a replay, merge or survey; a map database; or a cloud'
    parser.add_argument('source', metavar='PATH', help=text)
    text = 'a second cloud: the first is registered to it, under the flags below'
    parser.add_argument('target', metavar='TARGET', nargs='?', help=text)
    _add_ups(parser, source='source', target='target')
    add_flags(parser, ScanSettings)


def _merge(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('first', metavar='FIRST.db', help='the map database whose frame is kept')
    parser.add_argument('second', metavar='SECOND.db', help='another of the same site')
    parser.add_argument('-o', '--output', metavar='DIR', required=True, help='the folder for the merged map')
    _add_ply(parser)


def _add_ply(parser: argparse.ArgumentParser) -> None:
    text = "write the map's cloud as map.ply, in place of map.pcd"
    parser.add_argument(
        '--ply', dest='cloud', action='store_const', const='map.ply', default='map.pcd', help=text
    )


def _play(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('bag', metavar='BAG', help='a rosbag2 folder, or a .db3, .mcap or ROS 1 .bag file')
    parser.add_argument('--rate', type=float, default=1.0, help='times as fast as recorded. Default: 1.')
    parser.add_argument('--loop', action='store_true', help='start again at the end')
    parser.add_argument('--start', type=float, default=0.0, metavar='SECONDS', help='skip this much')
    parser.add_argument('--namespace', default='', help='put the topics in it, except /clock and TF')
    for flag, metavar, text in (
        ('--topics', 'TOPIC', 'play only these'),
        ('--remap', 'OLD:=NEW', 'publish a topic under another name'),
        ('--wait-for', 'TOPIC[=N|=NODE,...]', 'start once N nodes (default: 1), or these, subscribe to it'),
    ):
        parser.add_argument(flag, nargs='+', action='extend', default=[], metavar=metavar, help=text)
    parser.add_argument('--ros-args', nargs=argparse.REMAINDER, default=[], help='the rest goes to ROS')


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--part', choices=('map', 'laser', 'scans', 'loops', 'matches'), help='run only this part'
    )
    parser.add_argument(
        '--plot',
        metavar='FILE.png',
        default='demo.png',
        help='the picture (default: demo.png); the parts after the first go to FILE_PART.png',
    )
    parser.add_argument('--seed', type=int, default=0, help='generates another town')


def _add_repeatable(parser: argparse._ActionsContainer, *flags: str, metavar: str, text: str) -> None:
    parser.add_argument(*flags, action='append', default=[], metavar=metavar, help=f'{text}; may be repeated')


def _seconds(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f'{text} is not a number of seconds from 0 up')
    return min(float(text), 1e10)


COMMANDS: dict[str, tuple[Callable[[argparse.ArgumentParser], None], str]] = {
    'register': (_register, 'find the pose between two point-cloud files, with no initial guess'),
    'fit': (_fit, 'fit a model to keypoint matches that are mostly wrong, with no threshold'),
    'graph': (_graph, 'optimise a pose graph, and throw out its false loop closures'),
    'survey': (_survey, 'register many unordered, levelled scans into one cloud'),
    'replay': (_replay, 'turn a bag into a corrected trajectory, a map and a report, without ROS'),
    'merge': (_merge, 'join two map databases of one site'),
    'view': (_view, 'show a map with its path and loops, or a registered pair, in a window'),
    'play': (_play, 'publish a ROS 1 or ROS 2 bag on live topics, with /clock'),
    'demo': (_demo, 'map a simulated drive with the real nodes, and check the result'),
    'compile': (lambda _: None, 'compile the solvers now, so that their first use is quick'),
}
