"""The report's tables: loops, timing and settings."""

import math
from typing import Any

import numpy as np

from robust_perception.report.contents import Loop, Report
from robust_perception.report.markup import folded, table, text
from robust_perception.settings import Settings

# A browser lays out nothing that is folded away, so long tables come in folded parts.
_ROWS_OPEN, _ROWS_PER_PART = 60, 500


def loop_tables(report: Report) -> str:
    if not report.loops:
        return f'<p class="quiet">There are no {text(report.loops_name)}.</p>'
    return ''.join(
        folded(f'{len(loops):,} {verdict}', _in_parts(loops, verdict), len(loops) <= _ROWS_OPEN)
        for verdict, accepted in (('rejected', False), ('accepted', True))
        if (loops := [loop for loop in report.loops if bool(loop.accepted) == accepted])
    )


def _in_parts(loops: list[Loop], verdict: str) -> str:
    def cells(loop: Loop) -> list[str]:
        residual = '' if math.isnan(loop.residual) else _figure(loop.residual)
        return [text(loop.first), text(loop.second), verdict, residual, text(loop.note)]

    def listed(part: list[Loop]) -> str:
        return table(f'loops {verdict}', ('From', 'To', 'Verdict', 'Residual', 'Note'), map(cells, part))

    if len(loops) <= _ROWS_PER_PART:
        return listed(loops)
    parts = {start: loops[start : start + _ROWS_PER_PART] for start in range(0, len(loops), _ROWS_PER_PART)}
    return ''.join(
        folded(f'{start + 1:,} to {start + len(part):,}', listed(part), False)
        for start, part in parts.items()
    )


def plain_table(rows: list[tuple[str, ...]]) -> str:
    return table('plain', rows[0], ([text(cell) for cell in row] for row in rows[1:]))


def timing_table(timings: dict[str, np.ndarray]) -> str:
    stages = {stage: np.ravel(seconds) for stage, seconds in timings.items() if np.size(seconds)}
    if not stages:
        return ''
    longest = max(seconds.sum() for seconds in stages.values()) or 1.0
    rows = [
        [
            text(stage),
            f'{len(seconds):,}',
            *map(_duration, [*np.percentile(seconds, (50, 95, 100)), seconds.sum()]),
            f'<span class="bar" style="width:{seconds.sum() / longest:.1%}"></span>',
        ]
        for stage, seconds in stages.items()
    ]
    return table('timing', ('Stage', 'Runs', 'Median', '95%', 'Longest', 'Total', ''), rows)


def settings_table(name: str, settings: Settings, chosen: dict[str, str]) -> str:
    changed, rows = [], []
    for key, declared in settings.declarations().items():
        value = getattr(settings, key)
        shown, default = (text(_value(each, declared.unit)) for each in (value, declared.default))
        if key in chosen and not value:
            shown += text(f' (chosen: {chosen[key]})')
        if value == declared.default:
            rows.append([text(key), shown, default, text(declared.help)])
        else:
            changed.append(
                [f'<mark>{text(key)}</mark>', f'<mark>{shown}</mark>', default, text(declared.help)]
            )
    summary = f'{name}: {len(changed)} changed' if changed else f'{name}: all at their defaults'
    body = table('settings', ('Setting', 'Value', 'Default', 'Meaning'), changed + rows)
    return folded(summary, body, bool(changed) or len(rows) < 15)


def _value(value: Any, unit: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return value or "''"
    return f'{list(value) if isinstance(value, tuple) else value} {unit}'.strip()


def _duration(seconds: float) -> str:
    return f'{_figure(1000 * seconds)} ms' if seconds < 1 else f'{_figure(seconds)} s'


def _figure(value: float) -> str:
    return f'{value:,.0f}' if 100 <= value < 1e9 else f'{value:.3g}' if value >= 0.001 else '0'
