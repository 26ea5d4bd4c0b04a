"""The demo's last part: 3D and image matches, most of them false, sent to the `match_estimation` node."""

import sys

import numpy as np
from sensor_msgs.msg import CameraInfo
from std_srvs.srv import Trigger

from robust_perception.demo.clients.sensors import MatchClient, camera_info
from robust_perception.estimate import Estimate
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_error
from robust_perception.io.matches.columns import Matches, pack_matches
from robust_perception.nodes.qos import LATCHED
from robust_perception.report.match_plot import match_figure
from robust_perception.report.plots import save_figure
from robust_perception.simulation.matches import PINHOLE, WIDE_LENS, simulated_matches

# The model, the number of matches, and the share of them that is false.
_SETS = (('rigid', 2000, 0.97), ('essential', 500, 0.5))
_FRAME = 'camera_optical'
_MOST_DEGREES = 1.0


def show(random: np.random.Generator, plot: str) -> int:
    print('starting the match node, to send it 3D and image matches with no threshold', file=sys.stderr)
    with MatchClient() as client:
        camera = client.node.create_publisher(CameraInfo, 'camera_info', LATCHED)
        camera.publish(camera_info(WIDE_LENS, _FRAME))
        client.wait_until_active()
        print('model      matches  true  true kept  false kept  noise bound  error, deg  metric  solve, ms')
        right = [_send(client, random, *each, plot=plot if each == _SETS[-1] else '') for each in _SETS]
    return 0 if all(right) else 1


def _send(
    client: MatchClient, random: np.random.Generator, model: str, count: int, false_share: float, plot: str
) -> bool:
    rows, truth, true = simulated_matches(model, random, count, false_share)
    sent = WIDE_LENS.distorted(rows.reshape(-1, 2)).reshape(-1, 4) if model == 'essential' else rows
    client.call(Trigger, 'reset')  # Or the new model would be tried on the last matches.
    client.set('model', model)
    answer = client.solve(pack_matches(model, sent, stamp=SECOND, frame_id=_FRAME))
    if client.status()['status'] == 'no_camera_info':
        answer = client.answer_to(lambda: None)
    status = client.status()
    if answer is None:
        print(f'{model:9}  {status["message"]}')
        return False
    pose, bound = np.reshape(answer.model.position, (4, 4)), float(status['noise_bound'])
    kept, (_, degrees) = np.isin(np.arange(count), answer.indices()), pose_error(pose, truth)
    print(
        f'{model:9}  {count:7}  {true.sum():4}  {(kept & true).sum():9}  {(kept & ~true).sum():10}  '
        f'{bound:11.3g}  {degrees:10.3f}  {status["metric_scale"].lower():>6}  '
        f'{1000 * float(status["seconds"]):9.0f}'
    )
    if plot:
        estimate = Estimate(
            status='ok', reason=status['message'], inliers=kept, model=pose, noise_bound=bound
        )
        save_figure(match_figure(Matches(model, rows, cameras=(PINHOLE, PINHOLE)), estimate), plot)
        print(f'picture: {plot}')
    return degrees < _MOST_DEGREES
