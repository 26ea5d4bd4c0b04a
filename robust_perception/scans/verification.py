"""Which pose, if any, the geometry singles out."""

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.evidence import Evidence
from robust_perception.scans.scan import Scan

_FEWEST_POINTS = 50
# The share of a cloud that must be surface. Random bytes read as floats reach 0.01, as one corner.
_LEAST_SURFACE = 0.03
# Corridors stay under 0.004, and a nearly empty car park is above 0.04.
_LEAST_LOCALISABILITY = 0.012
_SWEEP_THICKNESS = 0.01
# Poses that move the source's points less than this far apart, in voxels RMS, are one pose.
_SAME_POSE = 4.0
# A pose beats a rival with this many times its support, or if the rival has this many times its
# conflict (plus a margin) and is not that far ahead in support.
_SUPPORT_LEAD = 2.0
_CONFLICT_LEAD, _CONFLICT_MARGIN = 3.0, 0.02
# One corner of a building fits many others, so much overlap is needed unless empty space can tell them apart.
_LEAST_OVERLAP, _LEAST_WITNESSED_OVERLAP = 0.25, 0.03
_WITNESSING_CONFLICT = 0.2
_KEPT_OVERLAP = 0.6
# The smaller the overlap, the less conflict it excuses.
_CONFLICT_PER_OVERLAP = 1.25
# A rival with this much overlap, and no more than this much extra conflict, is a repeat of the scene.
# So is one with almost no conflict that would be accepted on its own.
_REPEAT_OVERLAP, _REPEAT_CONFLICT = 0.08, 0.05


def too_few_points(points: np.ndarray, name: str) -> Refusal | None:
    if len(points) < _FEWEST_POINTS:
        return Refusal(
            'too_few', f'the {name} has {len(points)} usable points, and {_FEWEST_POINTS} are needed'
        )
    return None


def unusable(scan: Scan, name: str) -> Refusal | None:
    """Why this scan could not fix a pose against anything."""
    if len(scan) < _FEWEST_POINTS:
        reason = f'a voxel of {scan.surface.voxel:.3g} leaves {len(scan)} points of the {name}'
        return Refusal('too_few', f'{reason}, and {_FEWEST_POINTS} are needed')
    if scan.localisability < _LEAST_LOCALISABILITY and _is_one_sweep(scan):
        reason = f"the {name} lies in one plane with its sensor, as a 2D scanner's does"
        return Refusal('degenerate', f'{reason}, so its surfaces have no direction: a 3D cloud is needed')
    if scan.surface.reliability.sum() < max(_FEWEST_POINTS / 2, _LEAST_SURFACE * len(scan)):
        reason = f'the {name} shows no surfaces at a voxel of {scan.surface.voxel:.3g}'
        return Refusal('degenerate', f'{reason}: its points lie on lines, or the voxel is too small')
    if scan.localisability < _LEAST_LOCALISABILITY:
        reason = f'the {name} can slide or turn along itself, like a plane or a corridor'
        return Refusal('degenerate', f'{reason}, or a voxel of {scan.surface.voxel:.3g} is too fine for it')
    return None


def same_pose(source: Scan, first: np.ndarray, second: np.ndarray) -> bool:
    return source.surface.gap(first, second) <= _SAME_POSE


def reason_against(evidence: Evidence | Alignment, least_overlap: float, max_conflict: float) -> str | None:
    """What is wrong with a pose in itself, whatever its rivals."""
    if evidence.overlap < least_overlap:
        return f'only {evidence.overlap:.0%} of the surfaces agree, where {least_overlap:.0%} is needed'
    if evidence.conflict > min(max_conflict, _CONFLICT_PER_OVERLAP * evidence.overlap):
        return (
            f'{evidence.overlap:.0%} of the surfaces agree, '
            f'but {evidence.conflict:.0%} stand where the other scan saw empty space'
        )
    return None


def slipped(polished: Alignment, winner: Evidence) -> Refusal | None:
    """With little to hold on to, the last refinement can leave the pose that was judged."""
    if polished.overlap >= _KEPT_OVERLAP * winner.overlap:
        return None
    return Refusal(
        'no_consensus', f'the best pose does not hold: refined, only {polished.overlap:.0%} agrees'
    )


def choose(source: Scan, target: Scan, candidates: list[Evidence], max_conflict: float) -> Evidence | Refusal:
    """The one pose that is sound in itself and beats every other."""
    distinct: list[Evidence] = []
    for each in sorted(candidates, key=lambda each: -each.support):
        if not any(same_pose(source, each.pose, other.pose) for other in distinct):
            distinct.append(each)
    if not distinct:
        return Refusal('no_consensus', 'no group of matches agrees on a pose')

    reasons = []
    for each in distinct:
        rivals = [other for other in distinct if other is not each]
        witnessed = _witnessed(source, target, each, rivals)
        least_overlap = _LEAST_WITNESSED_OVERLAP if witnessed else _LEAST_OVERLAP
        reasons.append(reason_against(each, least_overlap, max_conflict))
        if not reasons[-1] and all(_beats(each, rival) for rival in rivals):
            return each
    if reasons[0]:
        return Refusal('no_consensus', f'no pose fits the geometry: under the best, {reasons[0]}')
    return Refusal('ambiguous', 'several poses fit the geometry about equally well')


def repeated(source: Scan, target: Scan, winner: Evidence, rivals: list[Evidence]) -> Refusal | None:
    """Between two sensors, a lead in support may only mean that a pose puts them closer together."""
    for rival in rivals:
        as_clean = rival.overlap >= _REPEAT_OVERLAP and rival.conflict <= winner.conflict + _REPEAT_CONFLICT
        sound_alone = not reason_against(rival, _LEAST_WITNESSED_OVERLAP, _CONFLICT_MARGIN)
        if (
            (as_clean or sound_alone)
            and not same_pose(source, winner.pose, rival.pose)
            and source.fades_with_range
            and target.fades_with_range
        ):
            return Refusal('ambiguous', 'the scene repeats itself, so that another pose fits too')
    return None


def _is_one_sweep(scan: Scan) -> bool:
    rays = scan.surface.points + scan.surface.origin / scan.surface.voxel
    return bool(np.linalg.svd(rays, compute_uv=False)[-1] < _SWEEP_THICKNESS * np.sqrt(len(rays)))


def _witnessed(source: Scan, target: Scan, pose: Evidence, rivals: list[Evidence]) -> bool:
    """Whether empty space can vouch for a pose with little overlap."""
    if not (rivals and source.has_view and target.has_view):
        return False
    if np.median([rival.conflict for rival in rivals]) <= pose.conflict + _WITNESSING_CONFLICT:
        return False
    # An evenly sampled cloud may have had no sensor, and then a pose escapes conflict by luck.
    leads = all(pose.support > _SUPPORT_LEAD * rival.support for rival in rivals)
    return leads or source.fades_with_range or target.fades_with_range


def _beats(pose: Evidence, rival: Evidence) -> bool:
    contradicted = rival.conflict > _CONFLICT_LEAD * pose.conflict + _CONFLICT_MARGIN
    if pose.overlap < _LEAST_OVERLAP:  # Too little is checked for a small difference to mean anything.
        contradicted = contradicted and rival.conflict > min(
            _WITNESSING_CONFLICT, _CONFLICT_PER_OVERLAP * rival.overlap
        )
    return pose.support > rival.support * (1 / _SUPPORT_LEAD if contradicted else _SUPPORT_LEAD)
