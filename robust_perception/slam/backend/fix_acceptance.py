"""Which fixes of one growing graph are accepted, where that puts the map, and when to ask again.

Odometry cannot show an error that all fixes share. So the datum's deviation includes what the best of them
state, falling to half over 30 minutes.
"""

import math
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.geodesy import Georeference, earth_points
from robust_perception.graph.belief import Belief
from robust_perception.graph.partial.measurements import apply
from robust_perception.graph.partial.runs import WRONG_SECONDS
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.slam.backend.fix_track import FixTrack

ACCEPTED, REJECTED, OPEN = 1, 0, -1
# Fixes are worth a solve once this share of them is new, they have paused, or the oldest has waited so long.
_WORTH_SOLVING, _PAUSE_SECONDS, _LONGEST_WAIT = 0.1, 2.0, 10.0
# A receiver's bias changes within so many seconds, but no more than so many average out.
_BIAS_SECONDS, _MOST_BIASES = 600.0, 4
_WITNESSES = 10


class FixDecision(NamedTuple):
    fix: Fix
    accepted: bool


class FixAcceptance:
    def __init__(self, track: FixTrack) -> None:
        self.track, self.is_used = track, True
        self.earth_from_world = np.eye(4)
        """The frame of the priors under which the belief was solved."""
        self._given = np.zeros(0, int)
        self._told: object = None
        self._solved = self._heard = 0
        self._first_new = self._last_new = -math.inf

    @property
    def is_pending(self) -> bool:
        return self.is_used and len(self.track) != self._solved

    def is_due(self, now: float) -> bool:
        count = len(self.track)
        if count != self._heard:
            self._first_new = now if self._heard == self._solved else self._first_new
            self._heard, self._last_new = count, now
        waited = now >= min(self._last_new + _PAUSE_SECONDS, self._first_new + _LONGEST_WAIT)
        return self.is_pending and (waited or count - self._solved >= _WORTH_SOLVING * count)

    def begin(self) -> None:
        self._solved = self._heard = len(self.track)

    def verdicts(self, belief: Belief | None) -> np.ndarray:
        """One for each placed fix."""
        found = np.full(len(self.track), OPEN)
        if fit := belief and belief.partial:
            found[: len(fit.priors)] = np.where(fit.undecided, OPEN, fit.priors)
        return found

    def has_news(self, belief: Belief | None) -> bool:
        return bool(belief and belief.partial and belief.partial is not self._told)

    def tell(self, belief: Belief | None) -> list[FixDecision]:
        """The first verdicts and the changes. Those of a map database were given long ago."""
        if not belief or not self.has_news(belief):
            return []
        found, self._told = self.verdicts(belief), belief.partial
        given = np.append(self._given, np.full(len(found) - len(self._given), OPEN))
        self._given = np.where(found == OPEN, given, found)
        changed = ((self.track.placed[row], found[row]) for row in np.flatnonzero(self._given != given))
        return [FixDecision(fix, bool(verdict)) for fix, verdict in changed if not fix.key]

    def antennas(self, belief: Belief, rows: np.ndarray) -> np.ndarray:
        """Where the belief has the antenna at these fixes, each in the frame of its part."""
        poses = belief.poses[self.track.places.array[rows]]
        return poses[:, :3, 3] + apply(poses[:, :3, :3], self.track.levers.array[rows])

    def georeference(self, belief: Belief, part: int) -> Georeference | None:
        """None until the fixes give the part a place and a heading."""
        frame = belief.frames.get(part)
        if not belief.partial or not frame or not (frame.has_position and frame.has_heading):
            return None
        rows = np.flatnonzero(belief.partial.priors)
        seconds = abs(self.track.placed[rows[-1]].stamp - self.track.placed[rows[0]].stamp) / SECOND
        sigma = np.quantile(self.track.sigmas.array[rows], 0.1) / np.sqrt(
            min(1 + seconds / _BIAS_SECONDS, _MOST_BIASES)
        )
        return Georeference(self.earth_from_world @ frame.pose, frame.has_height, float(sigma))

    def status(self, belief: Belief | None, part: int) -> str:
        """Why the part has no datum."""
        if not self.is_used:
            return 'use_fixes is false'
        if belief and belief.partial and (refusal := belief.partial.refusals.get(part)):
            return refusal.reason
        if not len(self.track):
            return 'no fix has a pose at its stamp'
        if belief and belief.frames and part not in belief.frames:
            return 'the fixes lie in a part that is not linked to the map'
        return 'the heading is open until the robot has gone farther'

    def dissent(self, belief: Belief, earth: Georeference) -> float:
        """How far off the newest fixes are, if all have been rejected for longer than a wrong run lasts."""
        accepted, placed = belief.partial.priors if belief.partial else np.zeros(0, bool), self.track.placed
        rows = np.arange(np.flatnonzero(accepted).max(initial=-1) + 1, len(accepted))
        # Those of a map database are of an earlier day.
        rows = np.array([row for row in rows if not placed[row].key], int)
        if len(rows) < _WITNESSES or placed[rows[-1]].stamp - placed[rows[0]].stamp < WRONG_SECONDS * SECOND:
            return 0.0
        rows = rows[-_WITNESSES:]
        antennas = earth.geodetic(self.antennas(belief, rows))
        claimed = np.column_stack([[placed[row].position[:2] for row in rows], antennas[:, 2]])
        return float(np.median(np.linalg.norm(earth_points(claimed) - earth_points(antennas), axis=1)))
