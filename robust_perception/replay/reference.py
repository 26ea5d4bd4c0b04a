"""A trajectory's absolute error against a reference, after the best rigid alignment."""

from typing import NamedTuple

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import nearest_rotation
from robust_perception.io.files import FilePath
from robust_perception.io.trajectories import read_positions
from robust_perception.replay.outcome import Outcome
from robust_perception.slam.timeline import ClockSteps

_SAME_STAMP = 1e-4
# A step between two stamps is a gap if it is this many times the usual one, within these seconds.
_GAP_PERIODS, _GAP_RANGE = 2.5, (0.1, 1.5)


class Reference:
    def __init__(self, path: FilePath) -> None:
        self.stamps, self.positions = read_positions(path)
        steps = np.diff(self.stamps)
        self._gaps = steps > np.clip(_GAP_PERIODS * np.median(steps), *_GAP_RANGE)

    def at(self, stamps: np.ndarray) -> np.ndarray:
        """Interpolated. NaN in its gaps, and beyond its ends."""
        before = np.clip(np.searchsorted(self.stamps, stamps) - 1, 0, len(self.stamps) - 2)
        share = (stamps - self.stamps[before]) / (self.stamps[before + 1] - self.stamps[before])
        first, second = self.positions[before], self.positions[before + 1]
        positions = first + share[:, None] * (second - first)
        positions[self._gaps[before] | (share < 0) | (share > 1)] = np.nan
        nearest = before + (share > 0.5)
        same = abs(self.stamps[nearest] - stamps) < _SAME_STAMP
        positions[same] = self.positions[nearest[same]]
        return positions

    def line(self, first: float, last: float) -> np.ndarray:
        """Its positions between two stamps, with a row of NaN at each gap."""
        start, stop = np.searchsorted(self.stamps, (first - _SAME_STAMP, last + _SAME_STAMP))
        gaps = np.flatnonzero(self._gaps[start : max(stop - 1, 0)])
        return np.insert(self.positions[start:stop], gaps + 1, np.nan, axis=0)


class Comparison(NamedTuple):
    seconds: np.ndarray
    """Of the bag, for each pose."""
    errors: np.ndarray
    """NaN where the reference has no position."""
    line: np.ndarray
    """The reference in the map's frame."""
    warning: str = ''
    """Why nothing could be compared."""

    def figures(self) -> dict[str, float | None]:
        errors = self.errors[~np.isnan(self.errors)]
        if not len(errors):
            return {'rms': None, 'median': None, 'largest': None, 'compared_share': 0.0}
        return {
            'rms': float(np.sqrt(np.mean(errors**2))),
            'median': float(np.median(errors)),
            'largest': float(errors.max()),
            'compared_share': len(errors) / len(self.errors),
        }


def compare(outcome: Outcome, reference: Reference | None) -> Comparison | None:
    """None without a reference, or without a trajectory."""
    if reference is None or outcome.refusal:
        return None
    parts = [(times, poses[:, :3, 3].copy()) for times, poses in outcome.linked()]
    times, ours = (np.concatenate(each) for each in zip(*parts, strict=True))
    stamps, seconds = _stamps(times, outcome.replay.backend.steps), _seconds(outcome, times)
    theirs = reference.at(stamps)
    found = ~np.isnan(theirs).any(axis=1)
    if found.sum() < 3:
        warning = (
            f'the reference gives no error, as it meets {found.sum()} of the {len(found)} poses: its '
            f'stamps go from {reference.stamps[0]:.3f} to {reference.stamps[-1]:.3f}, and those in the bag '
            f'from {stamps.min():.3f} to {stamps.max():.3f}. Both must be seconds on one clock'
        )
        return Comparison(seconds, np.full(len(times), np.nan), np.empty((0, 3)), warning)
    our_middle, their_middle = ours[found].mean(axis=0), theirs[found].mean(axis=0)
    rotation = nearest_rotation((ours[found] - our_middle).T @ (theirs[found] - their_middle))

    def on_map(positions: np.ndarray) -> np.ndarray:
        return (positions - their_middle) @ rotation.T + our_middle

    # The line goes on where the scans were lost, to show where the robot went.
    replayed = np.append(stamps, outcome.replay.log.rows()['stamp'] / SECOND)
    line = reference.line(replayed.min(), replayed.max())
    return Comparison(seconds, np.linalg.norm(on_map(theirs) - ours, axis=1), on_map(line))


def _stamps(times: np.ndarray, steps: ClockSteps) -> np.ndarray:
    """In seconds, as trajectory.tum has them."""
    offsets = np.array([0, *(offset for _, offset in steps)])
    starts = np.array([start for start, _ in steps], np.int64)
    return (times - offsets[np.searchsorted(starts, times, side='right')]) / SECOND


def _seconds(outcome: Outcome, times: np.ndarray) -> np.ndarray:
    replay = outcome.replay
    if replay.localising:
        rows = replay.log.rows()
        arrivals = rows['arrival'][rows['posed']]
    elif (known := replay.log.arrivals(times)) is not None:
        arrivals = known
    else:  # A front end's graph.
        arrivals = times + replay.recording.clock.delay(int(times.max()))
    return (arrivals - replay.recording.bag.start) / SECOND
