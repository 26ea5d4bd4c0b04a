"""A report as one HTML file that needs no other file and no network."""

import base64
import hashlib

from robust_perception.io.files import FilePath, write_atomically
from robust_perception.report.assets import SCRIPT, STYLE
from robust_perception.report.contents import Report
from robust_perception.report.map_view import map_view
from robust_perception.report.markup import section, text
from robust_perception.report.plan import BACKGROUND
from robust_perception.report.residual_plot import residual_plot
from robust_perception.report.tables import loop_tables, plain_table, settings_table, timing_table
from robust_perception.report.timeline_view import timeline_view


def write_report(path: FilePath, report: Report) -> None:
    settings = (
        settings_table(name, each, report.chosen.get(name, {})) for name, each in report.settings.items()
    )
    body = [
        _verdict(report),
        section('Timeline', timeline_view(report)),
        section('Map', map_view(report)),
        *(section(heading, plain_table(rows)) for heading, rows in report.tables.items()),
        section('Residuals', residual_plot(report)),
        section(report.loops_name.capitalize(), loop_tables(report)),
        section('Timing', timing_table(report.timings)),
        section('Settings', ''.join(settings)),
    ]
    page = f'{_head(report.title)}<body>\n{"".join(body)}<script>{SCRIPT}</script></body></html>\n'
    write_atomically(path, page.encode())


def _head(title: str) -> str:
    """The policy has the browser refuse any request, and any script but ours."""
    digest = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<title>{text(title)}</title>\n<style>:root {{ --map: {BACKGROUND}; }}{STYLE}</style></head>\n'
    )


def _verdict(report: Report) -> str:
    kind, word = ('ok', 'OK') if report.ok else ('failed', 'No result')
    if report.ok and report.partial:
        kind, word = 'partial', 'Partial'
    warnings = ''.join(f'<li>{text(warning)}</li>\n' for warning in report.warnings)
    facts = ''.join(
        f'<div><dt>{text(name)}</dt><dd>{text(value)}</dd></div>\n' for name, value in report.facts.items()
    )
    return (
        f'<h1>{text(report.title)}</h1>\n'
        f'<p class="verdict {kind}"><b>{word}:</b> {text(report.summary)}</p>\n'
        + f'<div class="warnings"><b>Warnings</b><ul>\n{warnings}</ul></div>\n' * bool(warnings)
        + f'<dl>{facts}</dl>\n' * bool(facts)
    )
