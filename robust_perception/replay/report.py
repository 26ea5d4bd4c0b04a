"""What a replay's report and its summary say."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.graph.optimize import edge_residuals
from robust_perception.replay.history import History
from robust_perception.replay.outcome import Outcome
from robust_perception.replay.reference import Comparison
from robust_perception.replay.trajectory import Stretch
from robust_perception.report.contents import Curve, Loop, Report
from robust_perception.settings import Settings
from robust_perception.slam.keys import stamp_in

_MOST_DRAWN = 20_000


def figures_of(outcome: Outcome, seconds: float, comparison: Comparison | None = None) -> dict[str, Any]:
    replay, values = outcome.replay, outcome.report.values
    total = replay.trajectory.count if outcome.follows_odom else len(outcome.on_map)
    voxels, keyframes = replay.log.voxels, replay.proposer.keyframes
    map_voxel = (replay.proposer.settings.map_voxel or keyframes.voxel) if len(keyframes) else None
    if replay.localising:  # The localiser thins the map as it does the scans.
        map_voxel = max(voxels, default=None)
    return {
        'topics': {name: topic.name for name, topic in replay.sources.items()},
        'scans': replay.recording.scans,
        'refused_scans': replay.refusals.counts.total(),
        'placed_share': outcome.placed_share,
        'poses': outcome.count,
        'unlinked_poses': total - outcome.count,
        'online_poses': replay.online.count,
        'keyframes': len(replay.proposer.keyframes),
        'voxel': replay.proposer.keyframes.voxel or None,
        'odometry_voxel': [min(voxels), max(voxels)] if voxels else None,
        'map_voxel': map_voxel,
        'map_points': 0 if outcome.refusal else len(outcome.points),
        'accepted': values['accepted'],
        'rejected': values['rejected'],
        'noise_bound': values['noise_bound'] if values['loops'] else None,
        'fixes': outcome.fix_verdicts.figures(),
        'duration': (replay.recording.end - replay.recording.start) / SECOND,
        'seconds': seconds,
        'reference': comparison.figures() if comparison else None,
    }


def report_of(
    outcome: Outcome,
    figures: dict[str, Any],
    settings: Mapping[str, Settings],
    warnings: list[str],
    comparison: Comparison | None = None,
) -> Report:
    replay, refusal, bag = outcome.replay, outcome.refusal, outcome.replay.recording.bag
    summary = '{poses} poses; {accepted} loops accepted and {rejected} rejected'
    if replay.localising:
        summary = '{poses} of {scans} scans localised'
    elif figures['keyframes']:
        summary += '; a map of {map_points} points from {keyframes} keyframes'
    fixes = outcome.fix_verdicts
    if figures['fixes']:
        summary += '; {fixes[accepted]} fixes accepted and {fixes[rejected]} rejected'
    summary = (
        refusal.reason if refusal else '; '.join(filter(None, [outcome.shortfall, summary.format(**figures)]))
    )
    paths = {} if refusal else {'trajectory': _line(outcome.corrected(), figures['poses'])}
    if paths and (figures['accepted'] or fixes.earth) and outcome.follows_odom:
        paths['odometry alone'] = _line(replay.trajectory.stretches(own=True), figures['poses'])
    facts = {
        'bag': str(bag.path),
        **figures['topics'],
        'replayed': '{duration:.1f} s of the bag in {seconds:.1f} s'.format(**figures),
    }
    if fixes.earth:
        facts['datum'] = 'latitude {:.8f}, longitude {:.8f}, altitude {:.2f} m'.format(*fixes.earth.datum)
        paths |= (
            {'rejected fixes': fixes.rejected_line()}
            if figures['fixes'] and figures['fixes']['rejected']
            else {}
        )
    history = History(outcome)
    timeline, (voxels, chosen) = history.timeline(), _voxels(figures, replay.localising)
    if comparison and comparison.warning:
        warnings = [*warnings, comparison.warning]
    elif comparison:
        error = '{rms:.3f} m RMS, {median:.3f} m median, {largest:.3f} m largest'.format(
            **figures['reference']
        )
        share = f'{math.floor(100 * figures["reference"]["compared_share"])} % of the poses'
        summary += f'; off the reference by {error}, over {share}'
        facts |= {'error': error, 'compared': share}
        paths['reference'] = comparison.line
        timeline.curves.append(Curve('error', 'm', comparison.seconds, comparison.errors))
    if figures['scans']:
        facts['scans'] = '{scans}, of which {refused_scans} gave no pose'.format(**figures)
    if outcome.follows_odom and not replay.localising:
        facts['on TF at the time'] = f'{replay.online.count} of {replay.trajectory.count} poses'
    if figures['keyframes']:
        facts['revisits'] = '{proposed} proposed, {candidates} measured'.format(**replay.proposer.counts)
    return Report(
        title=f'Replay of {bag.path.resolve().name}',
        ok=not refusal,
        partial=outcome.status == 'partial',
        summary=summary,
        facts=facts | voxels,
        warnings=[*warnings, *bag.damage, *_warnings(outcome, figures), *fixes.warnings()],
        points=np.empty((0, 3)) if refusal else outcome.points,
        paths=paths,
        loops=[] if refusal else _loops(outcome),
        noise_bound=figures['noise_bound'],
        timings={stage: np.array(seconds) for stage, seconds in replay.timings.items()},
        settings={node: each for node, each in settings.items() if node in replay.timings},
        grid=outcome.map.grid if outcome.map and not refusal and len(outcome.points) else None,
        chosen=chosen,
        tables={'Satellite fixes': fixes.table()} if fixes.fixes else {},
        timeline=timeline,
        lost=history.lost_stretches(),
    )


def _voxels(figures: dict[str, Any], localising: bool) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
    """The sizes that were used: as facts, and by node and setting."""
    tracker = 'localiser' if localising else 'odometry'
    facts: dict[str, str] = {}
    chosen: dict[str, dict[str, str]] = {}
    for user, node, setting, sizes in (
        (tracker, 'scan_registration', 'voxel', figures['odometry_voxel'] or []),
        ('keyframes', 'place_matching', 'voxel', [figures['voxel']]),
        ('map', 'place_matching', 'map_voxel', [figures['map_voxel']]),
    ):
        if any(sizes):
            words = ' to '.join(dict.fromkeys(f'{size:.3g}' for size in sizes)) + ' m'
            facts[f'voxel of the {user}'] = chosen.setdefault(node, {})[setting] = words
    return facts, chosen


def _warnings(outcome: Outcome, figures: dict[str, Any]) -> list[str]:
    replay, values = outcome.replay, outcome.report.values
    told = outcome.refusal.reason if outcome.refusal else ''
    warnings = [each for each in replay.refusals.sentences() + replay.mishaps.sentences() if each not in told]
    if figures['unlinked_poses']:
        warnings.append(
            f'{figures["unlinked_poses"]} poses lie in parts that no loops link to the largest, so they are '
            'not in the trajectory or the map. graph.g2o has them, each part in a frame of its own'
        )
    if count := replay.system.merger.incomplete:
        warnings.append(f'{count} scans lack the cloud of one of the LiDARs')
    if values['held']:
        warnings.append(f'{values["held"]} loop candidates name a pose that never came')
    return warnings


def _line(stretches: Iterable[Stretch], count: int) -> np.ndarray:
    return np.vstack([poses[:: 1 + count // _MOST_DRAWN, :3, 3] for _, poses in stretches])


def _loops(outcome: Outcome) -> list[Loop]:
    if not (belief := outcome.belief):
        return []
    graph, replay = belief.graph, outcome.replay

    def name(key: str) -> str:
        time = stamp_in(key) if outcome.follows_odom else None
        arrival = None if time is None else replay.log.arrivals(np.array(time))
        return key if arrival is None else f'{(arrival - replay.recording.bag.start) / SECOND:.2f} s'

    residuals, loops = edge_residuals(belief), []
    for edge, row in zip(outcome.builder.candidates, np.flatnonzero(~graph.odometry), strict=True):
        ends = belief.poses[graph.edges[row], :3, 3] if outcome.on_map[graph.edges[row]].all() else None
        accepted = bool(belief.accepted[row])
        loops.append(Loop(name(edge.first), name(edge.second), accepted, residuals[row], ends))
    return loops
