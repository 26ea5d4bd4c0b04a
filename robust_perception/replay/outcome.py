"""What a replay has found, once all its loops are judged."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.graph.belief import Belief
from robust_perception.replay.run import Chain
from robust_perception.replay.trajectory import Corrections, Stretch
from robust_perception.slam.backend.graph_files import pose_values
from robust_perception.slam.map.assembly import merged, poses_on_path


class Outcome:
    """The map is the largest part that loops and odometry connect."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        with chain.timed('loop_closure'):
            self.report = chain.loops.settle()
        self.builder, belief = chain.loops.acceptance.builder, chain.loops.acceptance.belief
        self.belief: Belief | None = belief if belief and len(belief.poses) else None
        parts = self.belief.parts if self.belief else np.zeros(0, int)
        self.on_map = parts == np.argmax(np.bincount(parts, minlength=1))
        self.stamps = self.builder.graph.stamps.array
        self.follows_odom = bool(chain.trajectory.count) and 'odometry_edges' not in chain.sources

    @cached_property
    def refusal(self) -> Refusal | None:
        chain, scans = self.chain, self.chain.received['points']
        if chain.loops.acceptance.refusal:
            return chain.loops.acceptance.refusal
        if 'points' in chain.sources and not scans:
            return Refusal('too_few', f'no scan on {chain.sources["points"].name} could be read')
        if self.count >= (1 if chain.localising else 2) and (
            chain.localising or not scans or self._keyframe_poses
        ):
            return None
        if causes := chain.refusals.sentences() or chain.mishaps.sentences():
            status = next(iter(chain.refusals.counts), 'bad_input')
            return Refusal(
                status, f'the {scans} scans give no trajectory: {"; ".join(causes)}' if scans else causes[0]
            )
        if scans == 1 and 'odom' not in chain.sources:
            return Refusal(
                'too_few', 'there is only one scan, and a pose takes a second one to register against'
            )
        return Refusal('too_few', f'there are {self.count} connected poses, and a trajectory takes two')

    @cached_property
    def count(self) -> int:
        """Of the poses on the map."""
        return sum(len(each.stamps) for each in self.linked())

    def corrected(self) -> Iterator[Stretch]:
        """Every pose, NaN where it is not linked to the map."""
        if self.chain.localising:
            yield from self.chain.trajectory.stretches()
        elif self.belief and self.follows_odom:
            yield from map(self.corrections.applied, self.chain.trajectory.stretches())
        elif self.belief:
            order = np.argsort(self.builder.graph.chains.array, kind='stable')
            yield Stretch(
                self.stamps[order], np.where(self.on_map[:, None, None], self.belief.poses, np.nan)[order]
            )

    def linked(self) -> Iterator[Stretch]:
        for stamps, poses in self.corrected():
            if (kept := ~np.isnan(poses[:, 0, 0])).any():
                yield Stretch(stamps[kept], poses[kept])

    @cached_property
    def corrections(self) -> Corrections:
        poses = self.belief.poses if self.belief else np.zeros((0, 4, 4))
        motions = poses @ np.linalg.inv(self.builder.graph.reckoned.array)
        return Corrections(self.stamps, np.where(self.on_map[:, None, None], motions, np.nan))

    @cached_property
    def points(self) -> np.ndarray:
        if self.chain.localising and (reference := self.chain.scans.reference):
            return reference.cloud.usable(self.chain.scans.settings)
        keyframes, settings = self.chain.matcher.keyframes, self.chain.matcher.settings
        with self.chain.timed('map'):
            return merged(keyframes.all, self._keyframe_poses, settings.map_voxel or keyframes.voxel)

    @cached_property
    def _keyframe_poses(self) -> dict[str, np.ndarray]:
        if not self.belief:
            return {}
        path = pose_values(self.belief.poses[self.on_map])
        return poses_on_path(self.chain.matcher.keyframes.all, self.stamps[self.on_map], path)
