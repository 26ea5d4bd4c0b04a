"""What a replay's report and its summary say."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.graph.optimize import edge_residuals
from robust_perception.replay.outcome import Outcome
from robust_perception.replay.trajectory import Stretch
from robust_perception.report.contents import Loop, Report
from robust_perception.settings import Settings
from robust_perception.slam.keys import stamp_in

_MOST_DRAWN = 20_000


def figures_of(outcome: Outcome, seconds: float) -> dict[str, Any]:
    replay, values = outcome.replay, outcome.report.values
    total = replay.trajectory.count if outcome.follows_odom else len(outcome.on_map)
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
        'map_points': 0 if outcome.refusal else len(outcome.points),
        'accepted': values['accepted'],
        'rejected': values['rejected'],
        'noise_bound': values['noise_bound'] if values['loops'] else None,
        'duration': (replay.recording.end - replay.recording.start) / SECOND,
        'seconds': seconds,
    }


def report_of(
    outcome: Outcome, figures: dict[str, Any], settings: Mapping[str, Settings], warnings: list[str]
) -> Report:
    replay, refusal, bag = outcome.replay, outcome.refusal, outcome.replay.recording.bag
    summary = '{poses} poses; {accepted} loops accepted and {rejected} rejected'
    if replay.localising:
        summary = '{poses} of {scans} scans localised'
    elif figures['keyframes']:
        summary += '; a map of {map_points} points from {keyframes} keyframes'
    summary = (
        refusal.reason if refusal else '; '.join(filter(None, [outcome.shortfall, summary.format(**figures)]))
    )
    paths = {} if refusal else {'trajectory': _line(outcome.corrected(), figures['poses'])}
    if paths and figures['accepted'] and outcome.follows_odom:
        paths['odometry alone'] = _line(replay.trajectory.stretches(own=True), figures['poses'])
    facts = {
        'bag': str(bag.path),
        **figures['topics'],
        'replayed': '{duration:.1f} s of the bag in {seconds:.1f} s'.format(**figures),
    }
    if figures['scans']:
        facts['scans'] = '{scans}, of which {refused_scans} gave no pose'.format(**figures)
    if outcome.follows_odom and not replay.localising:
        facts['on TF at the time'] = f'{replay.online.count} of {replay.trajectory.count} poses'
    if figures['keyframes']:
        facts['revisits'] = '{proposed} proposed, {candidates} measured'.format(**replay.proposer.counts)
        facts['voxel'] = f'{figures["voxel"]:.3g} m'
    return Report(
        title=f'Replay of {bag.path.resolve().name}',
        ok=not refusal,
        summary=summary,
        facts=facts,
        warnings=[*warnings, *bag.damage, *_warnings(outcome, figures)],
        points=np.empty((0, 3)) if refusal else outcome.points,
        paths=paths,
        loops=[] if refusal else _loops(outcome),
        noise_bound=figures['noise_bound'],
        timings={stage: np.array(seconds) for stage, seconds in replay.timings.items()},
        settings={node: each for node, each in settings.items() if node in replay.timings},
    )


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
    graph, start = belief.graph, int(outcome.times.min())

    def name(key: str) -> str:
        stamp = stamp_in(key) if outcome.follows_odom else None
        return key if stamp is None else f'{(stamp - start) / SECOND:.2f} s'

    residuals, loops = edge_residuals(belief), []
    for edge, row in zip(outcome.builder.candidates, np.flatnonzero(~graph.odometry), strict=True):
        ends = belief.poses[graph.edges[row], :3, 3] if outcome.on_map[graph.edges[row]].all() else None
        accepted = bool(belief.accepted[row])
        loops.append(Loop(name(edge.first), name(edge.second), accepted, residuals[row], ends))
    return loops
