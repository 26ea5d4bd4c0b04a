"""What became of a replay's satellite fixes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.geodesy import Georeference, earth_points
from robust_perception.geometry.poses import inverse, transform
from robust_perception.slam.backend.fix_acceptance import ACCEPTED, OPEN, REJECTED
from robust_perception.slam.timeline import stamp_at

if TYPE_CHECKING:
    from robust_perception.replay.outcome import Outcome

_WORDS = {ACCEPTED: 'accepted', REJECTED: 'rejected', OPEN: 'open'}
_MOST_RUNS = 300
# A wrong fix that is farther off is not drawn, or the map would shrink to a dot.
_FARTHEST_DRAWN = 200.0


class FixVerdicts:
    """Of this bag's fixes that have a pose."""

    def __init__(self, outcome: 'Outcome') -> None:
        self._outcome, fixes = outcome, outcome.replay.backend.acceptance.fixes
        rows = np.flatnonzero([not each.key for each in fixes.track.placed])
        self.fixes = [fixes.track.placed[row] for row in rows]
        self.verdicts = fixes.verdicts(outcome.belief)[rows]
        self.earth: Georeference | None = outcome.georeference
        self.points, self.misses = np.full((2, len(rows), 3), np.nan)
        """Each in the map, and how far east, north and up it is from the antenna there."""
        if self.earth and outcome.belief and len(rows):
            places = np.array([each.position for each in self.fixes])
            has_height = ~np.isnan(places[:, 2])
            places[~has_height, 2] = self.earth.datum[2]
            self.points = transform(inverse(self.earth.earth_from_map), earth_points(places))
            self.points[~outcome.on_map[fixes.track.places.array[rows]]] = np.nan
            self.misses = transform(
                self.earth.enu_from_map, self.points - fixes.antennas(outcome.belief, rows)
            )
            self.misses[~(has_height & self.earth.has_height), 2] = np.nan

    def figures(self) -> dict[str, Any] | None:
        values = self._outcome.report.values
        if 'fix' not in self._outcome.replay.sources or self._outcome.replay.localising:
            return None
        names = 'latitude', 'longitude', 'altitude'
        return {
            'received': values.get('received_fixes', 0),
            'void': values.get('void_fixes', 0),
            **{word: int(np.count_nonzero(self.verdicts == code)) for code, word in _WORDS.items()},
            'datum': dict(zip(names, self.earth.datum.tolist(), strict=True)) if self.earth else None,
        }

    def warnings(self) -> list[str]:
        if not (figures := self.figures()):
            return []
        unplaced = figures['received'] - figures['void'] - len(self.fixes)
        found = [f'{figures["void"]} messages say that the receiver has no fix'] * bool(figures['void'])
        # A few always come before the first pose and after the last.
        if unplaced > figures['received'] / 20:
            share = f'{unplaced} of {figures["received"]} fixes'
            found.append(f'{share} are not in the graph: compare their stamps with those of the odometry')
        if (pose := self._outcome.report.pose) and pose.dissent:
            found.append(
                f'the fixes of the last minutes are all rejected, and end {pose.dissent:.1f} m from the path'
            )
        if not self.earth:
            why = self._outcome.report.values.get('no_datum', 'no fix places its largest part')
            found.append(f'the map has no datum, as {why}')
        return found

    def csv(self) -> str:
        lines, steps = (
            ['stamp,latitude,longitude,altitude,verdict,east,north,up\n'],
            self._outcome.replay.backend.steps,
        )
        for fix, verdict, miss in zip(self.fixes, self.verdicts.tolist(), self.misses.tolist(), strict=True):
            stamp = stamp_at(fix.stamp, steps)
            place, off = '{:.9f},{:.9f},{:.3f}'.format(*fix.position), '{:.3f},{:.3f},{:.3f}'.format(*miss)
            lines.append(f'{stamp // SECOND}.{stamp % SECOND:09d},{place},{_WORDS[verdict]},{off}\n')
        return ''.join(lines)

    def rejected_line(self) -> np.ndarray:
        """Broken between the runs."""
        is_drawn = (self.verdicts == REJECTED) & (np.hypot(*self.misses[:, :2].T) < _FARTHEST_DRAWN)
        return np.where(is_drawn[:, None], self.points, np.nan)

    def table(self) -> list[tuple[str, ...]]:
        """A row for each run of one verdict. Of very many, the longest."""
        runs = sorted(sorted(self._runs(), key=len, reverse=True)[:_MOST_RUNS], key=lambda each: each[0])
        replay, rows = (
            self._outcome.replay,
            [('From', 'To', 'Fixes', 'Verdict', 'Farthest sideways', 'Farthest upwards')],
        )
        for run in runs:
            times = (
                (self.fixes[row].stamp + replay.delay - replay.recording.bag.start) / SECOND
                for row in run[[0, -1]]
            )
            sizes = (
                np.fmax.reduce(each)
                for each in (np.hypot(*self.misses[run, :2].T), np.abs(self.misses[run, 2]))
            )
            start, end = (f'{each:.2f} s' for each in times)
            sideways, upwards = ('' if np.isnan(each) else f'{each:.2f} m' for each in sizes)
            rows.append((start, end, str(len(run)), _WORDS[self.verdicts[run[0]]], sideways, upwards))
        return list(rows)

    def _runs(self) -> Iterator[np.ndarray]:
        yield from filter(
            len, np.split(np.arange(len(self.fixes)), np.flatnonzero(np.diff(self.verdicts)) + 1)
        )
