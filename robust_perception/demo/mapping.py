"""The demo's first part: a simulated drive with drifting odometry, played to the nodes that map."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from robust_perception.demo.clients.chain import ChainClient
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.io.messages.fields import pose_of
from robust_perception.nodes.launching.plan import plan_chain
from robust_perception.report.contents import Loop, Report
from robust_perception.report.picture import save_map_picture
from robust_perception.simulation.drives import drifting, write_drive
from robust_perception.simulation.town import lane_pose, town

_SCANS, _STEP, _SEVERITY = 180, 1.5, 3.0
_FALSE_METRES = 0.5


def show(random: np.random.Generator, plot: str) -> int:
    scene, poses = town(random), [lane_pose(_STEP * index) for index in range(_SCANS)]
    truth, stamps = inverse(poses[0]) @ poses, (SECOND + np.arange(_SCANS) * SECOND // 10).tolist()
    odometry = drifting(truth, random, _SEVERITY)
    plan = plan_chain({'odom': 'odom', 'voxel': '0.3'})
    for each in plan.nodes[:2]:
        each.parameters.update(queue_size=_SCANS)

    print(f'starting the nodes, to play them a bag of {_SCANS} scans with drifting odometry', file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder, ChainClient(plan) as chain:
        write_drive(Path(folder, 'drive'), stamps, (scene.scan(pose, random) for pose in poses), odometry)
        chain.play(Path(folder, 'drive'))
        status = chain.settle()['loop_closure']
        (path_stamps, path), points = chain.clients['loop_closure'].path(), chain.map()
        verdicts = chain.clients['loop_closure'].latest_verdicts()
    if status['status'] != 'ok':
        print(status['message'])
        return 1

    corrected = dict(zip(path_stamps.tolist(), path, strict=True))
    true = dict(zip(stamps, truth, strict=True))
    revisits, false = [], 0
    for accepted, message in verdicts:
        first, second = int(message.header.frame_id), int(message.child_frame_id)
        claim = pose_of(message.pose.pose.position, message.pose.pose.orientation)
        false += accepted and pose_error(claim, inverse(true[first]) @ true[second])[0] > _FALSE_METRES
        ends = np.array([corrected[first][:3, 3], corrected[second][:3, 3]])
        revisits.append(Loop(str(first), str(second), accepted, np.nan, ends))
    before = np.linalg.norm((odometry - truth)[:, :3, 3], axis=1).mean()
    after = np.mean([pose_error(pose, true[stamp])[0] for stamp, pose in corrected.items()])
    closed = sum(each.accepted for each in revisits)
    summary = f'mean error {after:.2f} m, and {before:.2f} m by odometry alone'
    print(f'{closed} of {len(revisits)} revisits accepted, {false} of them false; {len(points)} map points')
    print(summary)
    paths = {'corrected path': path[:, :3, 3], 'odometry': odometry[:, :3, 3]}
    report = Report('A simulated drive', True, summary, points=points, paths=paths, loops=revisits)
    save_map_picture(plot, report)
    print(f'picture: {plot}')
    return 0 if closed and not false and after < before else 1
