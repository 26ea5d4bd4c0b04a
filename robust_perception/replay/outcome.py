"""What a replay has found, once all its loops are judged."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.geodesy import Georeference
from robust_perception.geometry.poses import pose_values
from robust_perception.graph.belief import Belief
from robust_perception.io.messages.fields import frame_name
from robust_perception.replay.fixes import FixVerdicts
from robust_perception.replay.run import Replay
from robust_perception.replay.trajectory import Stretch
from robust_perception.slam.backend.report import LoopReport
from robust_perception.slam.backend.stored_graph import JudgedFixes
from robust_perception.slam.map.assembled import AssembledMap
from robust_perception.slam.map.assembly import CorrectedPath
from robust_perception.slam.odometry.scan_tracking import STALE

_COMPLETE = 0.95
# A localised path is broken where it has no pose for so many times the usual period.
_GAP_PERIODS = 5


class Outcome:
    """The map is the largest part that loops and odometry connect, or the one that it went on from."""

    def __init__(self, replay: Replay, report: LoopReport) -> None:
        self.replay, self.report = replay, report
        self.builder, belief = replay.backend.acceptance.builder, replay.backend.acceptance.belief
        self.belief: Belief | None = belief if belief and len(belief.poses) else None
        parts = self.belief.parts if self.belief else np.zeros(0, int)
        self.on_map = parts == np.argmax(np.bincount(parts, minlength=1))
        if self.belief and replay.earlier.poses and replay.earlier.edges:
            self.on_map = parts == parts[0]
        self.driven = self.on_map & ~replay.backend.acceptance.is_stored() if self.belief else self.on_map
        """Those of this bag."""
        self.poses = np.where(self.on_map[:, None, None], belief.poses if belief else np.eye(4), np.nan)
        """The graph's, and NaN off the map."""
        self.times = self.builder.graph.stamps.array
        self.follows_odom = bool(replay.trajectory.count) and 'odometry_edges' not in replay.sources

    @cached_property
    def georeference(self) -> Georeference | None:
        if self.refusal:
            return None
        if site := self.replay.odometry.site:
            return site.earth
        if not self.belief:
            return None
        return self.replay.backend.acceptance.fixes.georeference(self.belief, int(np.argmax(self.on_map)))

    @cached_property
    def fix_verdicts(self) -> FixVerdicts:
        return FixVerdicts(self)

    @cached_property
    def refusal(self) -> Refusal | None:
        replay, scans = self.replay, self.replay.recording.scans
        if replay.backend.acceptance.refusal:
            return replay.backend.acceptance.refusal
        if 'points' in replay.sources and not scans:
            return Refusal('too_few', f'no scan on {replay.sources["points"].name} could be read')
        if replay.localising and self.count:
            return None
        if self.count >= 2 and (not scans or len(self.points)):
            return None
        if replay.earlier.poses and replay.trajectory.count >= 2:
            return Refusal(
                'no_consensus',
                'no loops link this bag to the map. map.db keeps both, for a later drive to link',
            )
        if causes := replay.refusals.sentences() or replay.mishaps.sentences():
            reason = f'the {scans} scans give no trajectory: {"; ".join(causes)}' if scans else causes[0]
            return Refusal(next(iter(replay.refusals.counts), 'bad_input'), reason)
        if scans == 1 and 'odom' not in replay.sources:
            return Refusal(
                'too_few', 'there is only one scan, and a pose takes a second one to register against'
            )
        return Refusal('too_few', f'there are {self.count} connected poses, and a trajectory takes two')

    @property
    def status(self) -> str:
        return self.refusal.status if self.refusal else 'partial' if self.shortfall else 'ok'

    @cached_property
    def placed_share(self) -> float | None:
        """Of the scans, those that have a pose in the trajectory."""
        scans = self.replay.scans - self.replay.earlier_scans
        return min(1.0, (self._followed_scans - self._unlinked_scans) / scans) if scans else None

    @cached_property
    def shortfall(self) -> str:
        """If the trajectory lacks too many of the scans: how many it has, and the likeliest cause."""
        if self.refusal or self.placed_share is None or self.placed_share >= _COMPLETE:
            return ''
        replay = self.replay
        causes = [(self._unlinked_scans, 'odometry was lost, and no loop links the parts')]
        # Wheels give a refused scan a pose, unless it is an old one.
        kinds = (
            replay.refusals.counts.keys() & {STALE}
            if replay.odometry.settings.use_odom
            else replay.refusals.counts
        )
        causes += [(replay.refusals.counts[kind], replay.refusals.first[kind]) for kind in kinds]
        mishaps = (
            'unplaced_scans',
            'invalid',
            *(topic.name for name, topic in replay.sources.items() if name.startswith('points')),
        )
        causes += [(replay.mishaps.counts[kind], replay.mishaps.first.get(kind, '')) for kind in mishaps]
        count, cause = max(causes)
        placed = f'only {math.floor(self.placed_share * 100)} % of the scans are in the trajectory'
        return f'{placed}, most likely because {cause}' if count else placed

    @property
    def _followed_scans(self) -> int:
        return self.count if self.replay.localising else len(self.replay.placed_times)

    @cached_property
    def _unlinked_scans(self) -> int:
        if self.replay.localising or not self.belief:
            return 0
        return int(np.isnan(self.map_from_odom(np.array(self.replay.placed_times, np.int64))[:, 0, 0]).sum())

    @cached_property
    def count(self) -> int:
        """Of the poses on the map."""
        return sum(len(each.times) for each in self.linked())

    def corrected(self) -> Iterator[Stretch]:
        """Every pose, NaN where it is not linked to the map."""
        if self.replay.localising:
            yield from self.replay.trajectory.stretches()
        elif self.belief and self.follows_odom:
            for times, poses in self.replay.trajectory.stretches():
                yield Stretch(times, self.map_from_odom(times) @ poses)
        elif self.belief:
            order = np.argsort(self.builder.graph.chains.array, kind='stable')
            yield Stretch(self.times[order], self.poses[order])

    def linked(self) -> Iterator[Stretch]:
        for times, poses in self.corrected():
            if (kept := ~np.isnan(poses[:, 0, 0])).any():
                yield Stretch(times[kept], poses[kept])

    def lines(self) -> list[np.ndarray]:
        """The positions that this bag drove, an unbroken stretch at a time."""
        if self.replay.localising:
            parts = [(times, poses[:, :3, 3].copy()) for times, poses in self.linked()]
            times, positions = map(np.concatenate, zip(*parts, strict=True))
            waits = np.abs(np.diff(times))
            longest = _GAP_PERIODS * np.median(waits) if len(waits) else 0
            return np.split(positions, np.flatnonzero(waits > longest) + 1)
        chains = self.builder.graph.chains.array
        return [self.poses[self.driven & (chains == each), :3, 3] for each in np.unique(chains[self.driven])]

    def map_from_odom(self, times: np.ndarray) -> np.ndarray:
        """That of the graph's last pose up to each time. NaN where the odometry is not linked to the map."""
        return self._corrections[np.searchsorted(self.times, times, side='right') - 1]

    @cached_property
    def _corrections(self) -> np.ndarray:
        return self.poses @ np.linalg.inv(self.builder.graph.reckoned.array)

    @cached_property
    def points(self) -> np.ndarray:
        replay = self.replay
        if replay.localising and (reference := replay.odometry.reference):
            return reference.cloud.usable(replay.odometry.settings)
        with replay.timed('map'):
            return self.map.cloud.points if self.map else np.empty((0, 3))

    @cached_property
    def map(self) -> AssembledMap | None:
        """With its keyframes refined against each other."""
        replay = self.replay
        if not self.belief or not len(replay.proposer.keyframes):
            return None
        path, stored = pose_values(self.poses[self.driven]), replay.backend.stored_poses(self.on_map)
        frame = frame_name(replay.backend.settings.map_frame)
        replay.system.correct_map(
            CorrectedPath(frame, self.times[self.driven], path, replay.backend.steps, stored),
            JudgedFixes.of(replay.backend.acceptance, self.on_map, replay.backend.steps),
        )
        with replay.timed('map'):
            assembled = replay.mapper.assembled()
            # Where a place was known already, no keyframe has the robot's trail.
            sensor = replay.proposer.keyframes.all[-1].base_from_points[:, 3]
            parts = np.diff(self.builder.graph.chains.array[self.driven]).nonzero()[0] + 1
            return replace(assembled.refined(), paths=np.split(self.poses[self.driven, :3] @ sensor, parts))
