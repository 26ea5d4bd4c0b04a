"""What became of each scan in the end, and where the scans were lost."""

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.replay.outcome import Outcome
from robust_perception.report.contents import Curve, Lane, LostStretch, Timeline

_LEVELS = {'tracked': 'good', 'predicted': 'doubtful', 'of an earlier run': 'past'}


class History:
    """Its arrays have a row for each scan, in the order of the bag."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, replay = outcome, outcome.replay
        self._rows = rows = replay.log.rows()
        self._names, self._statuses = list(replay.log.statuses), rows['status'].astype(np.int16)
        self._times, self._lost = rows['stamp'], ~rows['posed']
        if len(rows) and not replay.localising:
            self._follow_to_map()
        # These never reach the odometry.
        unread = np.array(replay.recording.unread_scans, np.int64)
        order = np.argsort(arrivals := np.append(rows['arrival'], unread), kind='stable')
        self._names.append('unreadable')
        self._statuses = np.append(self._statuses, np.full(len(unread), len(self._names) - 1))[order]
        self._lost = np.append(self._lost, np.ones(len(unread), bool))[order]
        self._order, self._seconds = order, self._in_bag(arrivals[order])

    def timeline(self) -> Timeline:
        recording, lanes = self._outcome.replay.recording, []
        for status in np.unique(self._statuses).tolist():
            name, chosen = self._names[status], self._statuses == status
            level = 'lost' if self._lost[chosen].any() else _LEVELS.get(name, 'notable')
            lanes.append(Lane(name, level, self._seconds[chosen]))
        seconds = self._in_bag(self._rows['arrival'])
        curves = [
            Curve('overlap', '%', seconds, 100 * self._rows['overlap'], 100),
            Curve('speed', 'm/s', seconds, self._rows['speed']),
        ]
        start, end = self._in_bag(np.array([recording.start, recording.end])).tolist()
        return Timeline(start, end, lanes, curves)

    def lost_stretches(self) -> list[LostStretch]:
        """Scans in a row that gave no pose on the map."""
        firsts, stops = np.flatnonzero(np.diff(self._lost, prepend=False, append=False)).reshape(-1, 2).T
        ends = self._positions(np.column_stack([firsts - 1, stops]).ravel()).reshape(-1, 2, 3)
        stretches = []
        for first, stop, between in zip(firsts.tolist(), stops.tolist(), ends, strict=True):
            causes = ', '.join(
                self._names[each] for each in dict.fromkeys(self._statuses[first:stop].tolist())
            )
            start, end = self._seconds[[first, stop - 1]].tolist()
            stretches.append(LostStretch(start, end, stop - first, causes, between))
        return stretches

    def _in_bag(self, arrivals: np.ndarray) -> np.ndarray:
        return (arrivals - self._outcome.replay.recording.bag.start) / SECOND

    def _follow_to_map(self) -> None:
        """A scan with a pose may still not reach the map, and the wheels may bring one that has none."""
        outcome, rows, replay = self._outcome, self._rows, self._outcome.replay
        self._times = times = self._graph_times()
        current = np.flatnonzero(rows['arrival'] >= replay.log.run_start)
        placed = np.zeros(len(rows), bool)
        once = current[np.unique(times[current], return_index=True)[1]]
        placed[once] = np.isin(times[once], replay.placed_times)
        linked = placed.copy()
        if outcome.belief:
            for part in np.array_split(np.flatnonzero(placed), 1 + len(rows) // 10_000):
                linked[part] = ~np.isnan(outcome.map_from_odom(times[part])[:, 0, 0])
        for status, name in enumerate(replay.log.statuses):
            self._rename(linked & ~rows['posed'] & (rows['status'] == status), f'{name} (placed by odom)')
        self._rename(rows['posed'] & ~placed, 'not placed on odom')
        self._rename(rows['posed'] & placed & ~linked, 'not linked to the map')
        self._rename(earlier := rows['arrival'] < replay.log.run_start, 'of an earlier run')
        self._lost = ~(rows['posed'] & linked) & ~earlier
        self._times = np.where(earlier, -1, times)

    def _rename(self, chosen: np.ndarray, name: str) -> None:
        self._statuses[chosen] = len(self._names)
        self._names.append(name)

    def _graph_times(self) -> np.ndarray:
        """After the clock has stepped back, a stamp has several. Its own is the one recorded with it."""
        replay, stamps = self._outcome.replay, self._rows['stamp']
        times, least = stamps.copy(), np.full(len(stamps), np.inf)
        for offset in 0, *(offset for _, offset in replay.backend.steps):
            if (arrivals := replay.log.arrivals(stamps + offset)) is not None:
                apart = abs(arrivals - self._rows['arrival'])
                times, least = np.where(apart < least, stamps + offset, times), np.minimum(apart, least)
        return times

    def _positions(self, scans: np.ndarray) -> np.ndarray:
        """Of scans that are not lost. NaN beyond the first and the last."""
        positions, localising = np.full((len(scans), 3), np.nan), self._outcome.replay.localising
        inside = np.flatnonzero((scans >= 0) & (scans < len(self._order)))
        inside = inside[self._order[scans[inside]] < len(self._rows)]
        # In a map every pose is a scan's, and stamps may repeat, so there the poses are counted.
        keys = np.cumsum(self._rows['posed']) - 1 if localising else self._times
        wanted, count = keys[self._order[scans[inside]]], 0
        for times, poses in self._outcome.linked() if len(inside) else ():
            known = count + np.arange(len(times)) if localising else times
            before = np.searchsorted(known, wanted, side='right') - 1
            positions[inside[before >= 0]] = poses[before[before >= 0], :3, 3]
            count += len(times)
        return positions
