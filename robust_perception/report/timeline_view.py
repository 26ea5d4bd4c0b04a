"""The scans over time. The size follows the number of columns, and not that of the scans."""

import numpy as np

from robust_perception.report.contents import Curve, Lane, LostStretch, Report, Timeline
from robust_perception.report.markup import folded, table, text

_COLUMNS, _HEIGHT = 1000, 100
_LEVELS = 'good', 'notable', 'doubtful', 'lost', 'past'
# A curve breaks where it has no value, or nothing at all for this many of its usual steps.
_GAP_PERIODS = 10
_MOST_LISTED, _ROWS_OPEN = 100, 10


def timeline_view(report: Report) -> str:
    if not (timeline := report.timeline):
        return ''
    lanes = sorted(timeline.lanes, key=lambda lane: _LEVELS.index(lane.level))
    period = _period(np.concatenate([[], *(lane.seconds for lane in lanes)]))
    ticks = _ticks(timeline.start, _length(timeline))
    places = {tick: at for tick in ticks if 0 <= (at := (tick - timeline.start) / _length(timeline)) <= 1}
    rules = (
        f'<path class="rules" d="{"".join(f"M{at * _COLUMNS:.0f} 0V{_HEIGHT}" for at in places.values())}"/>'
    )
    lost = np.concatenate([[], *(lane.seconds for lane in lanes if lane.level == 'lost')])
    shade = f'<path class="shade" d="{_bars(timeline, lost, period)}"/>'
    rows = [_lane(timeline, lane, period, rules) for lane in lanes]
    rows += [
        _curve(timeline, curve, rules + shade) for curve in timeline.curves if np.isfinite(curve.values).any()
    ]
    if not rows:
        return ''
    axis = ''.join(f'<span style="left:{at:.2%}">{tick:.10g}</span>' for tick, at in places.items())
    return (
        f'<div class="timeline">{"".join(rows)}<div class="axis">{axis}</div></div>\n'
        '<p class="quiet">Seconds of the bag, as --start counts them. A single scan leaves a mark, however '
        f'long the bag is, and a curve keeps its extremes.</p>\n{_lost_table(report.lost)}'
    )


def _length(timeline: Timeline) -> float:
    return max(timeline.end - timeline.start, 1e-3)


def _period(seconds: np.ndarray) -> float:
    steps = np.diff(np.unique(seconds))
    return float(np.median(steps)) if len(steps) else 0.0


def _ticks(start: float, length: float) -> np.ndarray:
    """Round numbers, over six steps at most. Importing matplotlib's would take a tenth of a second."""
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(length / 6))
    step = steps[np.argmax(6 * steps >= length)]
    return (np.floor(start / step) + np.arange(8)) * step


def _columns(timeline: Timeline, seconds: np.ndarray) -> np.ndarray:
    return np.clip((seconds - timeline.start) / _length(timeline) * _COLUMNS, 0, _COLUMNS - 1).astype(int)


def _bars(timeline: Timeline, seconds: np.ndarray, period: float) -> str:
    """Each scan lasts until the next is due, and fills at least a column."""
    begun = np.bincount(_columns(timeline, seconds), minlength=_COLUMNS + 1)
    ended = np.bincount(_columns(timeline, seconds + period) + 1, minlength=_COLUMNS + 1)
    runs = np.flatnonzero(np.diff(np.cumsum(begun - ended) > 0, prepend=False)).reshape(-1, 2)
    return ''.join(f'M{left} 0H{right}V{_HEIGHT}H{left}z' for left, right in runs.tolist())


def _row(kind: str, name: str, note: str, body: str) -> str:
    return (
        f'<div class="name">{text(name)} <span class="quiet">{text(note)}</span></div>'
        f'<svg class="{kind}" role="img" aria-label="{text(name)}" viewBox="0 0 {_COLUMNS} {_HEIGHT}" '
        f'preserveAspectRatio="none">{body}</svg>\n'
    )


def _lane(timeline: Timeline, lane: Lane, period: float, behind: str) -> str:
    marks = f'<path class="marks" d="{_bars(timeline, lane.seconds, period)}"/>'
    return _row(f'lane {lane.level}', lane.name, f'{len(lane.seconds):,}', behind + marks)


def _curve(timeline: Timeline, curve: Curve, behind: str) -> str:
    known = np.isfinite(curve.values)
    columns, values = _columns(timeline, curve.seconds[known]), curve.values[known]
    top = max(curve.top, float(values.max()))
    heights = np.round(_HEIGHT * (1 - values / (top or 1))).astype(int)
    highest, lowest = np.full(_COLUMNS, _HEIGHT), np.zeros(_COLUMNS, int)
    np.minimum.at(highest, columns, heights)
    np.maximum.at(lowest, columns, heights)
    filled = np.unique(columns)
    reach = 1 + _GAP_PERIODS * _period(curve.seconds) / _length(timeline) * _COLUMNS
    unknown = np.setdiff1d(_columns(timeline, curve.seconds[~known]), filled)
    breaks = np.diff(filled, prepend=-np.inf) > reach
    breaks |= np.diff(np.searchsorted(unknown, filled), prepend=0) > 0
    line = ''.join(
        f'{"M" if broken else "L"}{x} {highest[x]}V{lowest[x]}'
        for x, broken in zip(filled.tolist(), breaks.tolist(), strict=True)
    )
    return _row(
        'curve', curve.name, f'0 to {top:.3g} {curve.unit}', f'{behind}<path class="line" d="{line}"/>'
    )


def _lost_table(stretches: list[LostStretch]) -> str:
    if not stretches:
        return ''
    longest = sorted(stretches, key=lambda each: -each.scans)[:_MOST_LISTED]
    rows = [
        [_seconds(each.start), _seconds(each.end), f'{each.scans:,}', text(each.cause)]
        for each in sorted(longest, key=lambda each: each.start)
    ]
    summary = f'Lost stretches: {len(stretches):,}'
    summary += f', of which these are the {len(rows)} longest' * (len(rows) < len(stretches))
    return folded(
        summary, table('stretches', ('From', 'To', 'Scans', 'Cause'), rows), len(rows) <= _ROWS_OPEN
    )


def _seconds(seconds: float) -> str:
    """Rounded down, so that --start with it keeps the scan."""
    return f'{np.floor(seconds * 1000 + 1e-6) / 1000:.3f} s'
