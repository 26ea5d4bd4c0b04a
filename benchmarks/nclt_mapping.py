"""The NCLT loop with drifting odometry, through `replay` and through the live nodes."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.data import data_folder
from benchmarks.nclt_loop import NcltLoop
from benchmarks.processes import replay, tum_poses
from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.poses import pose_error
from robust_perception.io.bags.reader import Bag
from robust_perception.io.messages.fields import pose_of
from robust_perception.nodes.launching.plan import plan_chain

_SEEDS, _SEVERITIES = range(5), (1.0, 2.0)
_MOST_ENDS, _MOST_SHARE, _MOST_APART = 0.3, 0.5, 0.05
_LIVE_RATE = 8.0


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    loop, met = NcltLoop(data), True
    print('| Drift | Seed | Ends, m | Path, m | Odometry, m | Accepted | False | Seconds |')
    print('|---|---|---|---|---|---|---|---|')
    with tempfile.TemporaryDirectory() as name:
        for severity in _SEVERITIES:
            for seed in _SEEDS:
                folder = Path(name, f'{severity}_{seed}')
                met &= _replayed(loop, folder, seed, severity)
        return _live(loop, folder) and met


def _replayed(loop: NcltLoop, folder: Path, seed: int, severity: float) -> bool:
    folder.mkdir()
    before = loop.errors(loop.write(folder / 'input', seed, severity))
    result = replay(folder / 'input', folder)
    after, accepted = loop.errors(tum_poses(folder / 'trajectory.tum')), _accepted(folder)
    false = sum(loop.is_false(*keys, claim) for keys, claim in accepted.items())
    errors = (f'{each:.2f}' for each in (after.ends, after.path, before.path))
    print(f'| {severity:g}', seed, *errors, len(accepted), false, f'{result["seconds"]:.1f} |', sep=' | ')
    return after.ends <= _MOST_ENDS and not false and after.path <= _MOST_SHARE * before.path


def _live(loop: NcltLoop, folder: Path) -> bool:
    plan = plan_chain({'odom': 'odom'})
    plan.nodes[0].parameters.update(queue_size=len(loop.stamps))
    with private_ros(), ChainClient(plan) as chain:
        chain.wait_until_active()
        chain.play(folder / 'input', _LIVE_RATE)
        chain.settle()
        stamps, path = chain.clients['loop_closure'].path()
        verdicts = chain.clients['loop_closure'].latest_verdicts()
    live = {(each.header.frame_id, each.child_frame_id) for accepted, each in verdicts if accepted}
    replayed = dict(zip(loop.stamps, tum_poses(folder / 'trajectory.tum'), strict=True))
    apart = max(
        pose_error(pose, replayed[stamp])[0] for stamp, pose in zip(stamps.tolist(), path, strict=True)
    )
    same = live == _accepted(folder).keys()
    print(
        f'\nThe last bag, played to the nodes at {_LIVE_RATE:g} times its rate:',
        'the same' if same else 'other',
        f'loops, and {len(path)} poses within {1000 * apart:.1f} mm of the replay',
    )
    return same and apart <= _MOST_APART


def _accepted(folder: Path) -> dict[tuple[str, str], np.ndarray]:
    with Bag(folder / 'bag') as bag:
        edges = [bag.decode(each) for each in bag.messages({'/loop_closure/accepted'} & bag.topics.keys())]
    return {
        (each.header.frame_id, each.child_frame_id): pose_of(
            each.pose.pose.position, each.pose.pose.orientation
        )
        for each in edges
    }
