"""The files that a survey leaves in its folder."""

import csv
import io
from pathlib import Path

import numpy as np

from robust_perception.io.clouds.writer import write_cloud
from robust_perception.io.files import naming_failures, replacing_together, write_atomically
from robust_perception.io.graphs.formats import write_graph
from robust_perception.report.console import printable
from robust_perception.report.contents import Loop, Report
from robust_perception.report.page import write_report
from robust_perception.scans.settings import ScanSettings
from robust_perception.survey.outcome import PairVerdict, Placed, Survey

# PLY, because Open3D's usual reader takes the float64 coordinates of a PCD file for zeros.
OUTPUTS = 'poses.csv', 'graph.g2o', 'merged.ply', 'report.html'
STORE = 'resume.sqlite'

_POSE_HEADER = 'scan,r00,r01,r02,tx,r10,r11,r12,ty,r20,r21,r22,tz\n'


def write_outputs(folder: Path, result: Survey, settings: ScanSettings) -> list[Path]:
    poses, graph, cloud, report = paths = [folder / name for name in OUTPUTS]
    # After a failure, earlier results would pass for this run's.
    stale = [] if result.graph is not None else list(filter(Path.is_file, (poses, graph, cloud)))
    result.warnings.extend(f'the earlier {each.name} is now {each.name}.old' for each in stale)
    with replacing_together():
        if result.graph is not None:
            write_atomically(poses, _poses_csv(result.placed).encode())
            write_graph(graph, result.graph)
            write_cloud(cloud, result.cloud)
        write_report(report, _report(result, settings))
    for each in stale:
        with naming_failures('set aside', each):
            each.replace(f'{each}.old')
    return paths if result.ok else [report]


def _poses_csv(placed: list[Placed]) -> str:
    """Every name is quoted, since some spreadsheets split at a semicolon. Numbers keep all their digits."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator='\n').writerows(
        [_no_formula(printable(each.source.name)), *each.pose[:3].ravel().tolist()] for each in placed
    )
    return _POSE_HEADER + text.getvalue()


def _no_formula(name: str) -> str:
    """Unlike the usual apostrophe, this leaves a name that still opens the file."""
    return f'./{name}' if name.lstrip().startswith(('=', '+', '-', '@')) else name


def _report(result: Survey, settings: ScanSettings) -> Report:
    stations = {each.source.name: each.position for each in result.placed}
    loops = [_loop(pair, stations) for pair in result.pairs]
    facts = {
        'Scans placed': f'{len(result.placed)} of {len(result.placed) + len(result.unplaced)}',
        'Pairs accepted': f'{sum(loop.accepted for loop in loops)} of {len(loops)}',
        'Pairs searched': f'{result.searches}'
        + f' ({result.reused} in an earlier run)' * bool(result.reused),
        'Voxel': f'{result.voxel:g} m',
        'Merged points': f'{len(result.cloud):,}',
    }
    rows = [('Scan', 'Pairs', 'x', 'y', 'z', 'Yaw'), *map(_row, result.placed)]
    return Report(
        title='Survey',
        ok=result.ok,
        summary=result.summary,
        facts=facts,
        warnings=result.warnings
        + [f'{each.source.name} is not placed: {each.reason}' for each in result.unplaced],
        points=result.cloud,
        stations=stations,
        loops=loops,
        loops_name='pairs',
        noise_bound=result.noise_bound,
        timings={stage: np.array(seconds) for stage, seconds in result.timings.items()},
        settings={'registration': settings},
        tables={'Placed scans': rows} if result.ok else {},
    )


def _loop(pair: PairVerdict, stations: dict[str, np.ndarray]) -> Loop:
    placed = pair.first in stations and pair.second in stations
    ends = np.array([stations[pair.first], stations[pair.second]]) if placed else None
    return Loop(pair.first, pair.second, pair.accepted, pair.residual, ends, pair.note)


def _row(scan: Placed) -> tuple[str, ...]:
    yaw = np.degrees(np.arctan2(scan.pose[1, 0], scan.pose[0, 0]))
    return scan.source.name, str(scan.support), *(f'{each:.3f}' for each in scan.position), f'{yaw:.2f}°'
