"""Whether a cloud can fix a pose at all."""

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.scans.planar.flatness import FEWEST_POINTS
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings

_FEWEST_POINTS = 50
# The share of a cloud that must be surface. Random bytes read as floats reach 0.01, as one corner.
LEAST_SURFACE = 0.03
# Corridors stay under 0.004, and a nearly empty car park is above 0.04.
_LEAST_LOCALISABILITY = 0.012
_SWEEP_THICKNESS = 0.01


def too_few_points(
    points: np.ndarray, name: str, is_planar: bool = False, settings: ScanSettings | None = None
) -> Refusal | None:
    """`settings` are those whose ranges have chosen the points."""
    if len(points) < (fewest := FEWEST_POINTS if is_planar else _FEWEST_POINTS):
        limits = ' and '.join(each for each in ('min_range', 'max_range') if getattr(settings, each, 0))
        usable = f'{len(points)} usable points' + f' within {limits}' * bool(limits)
        return Refusal('too_few', f'the {name} has {usable}, and {fewest} are needed')
    return None


def unusable(scan: Scan, name: str, may_slide: bool = False) -> Refusal | None:
    """Why this scan could not fix a pose against anything, or with `may_slide` no part of one."""
    if len(scan) < _FEWEST_POINTS:
        reason = f'a voxel of {scan.surface.voxel:.3g} leaves {len(scan)} points of the {name}'
        return Refusal('too_few', f'{reason}, and {_FEWEST_POINTS} are needed')
    if scan.localisability < _LEAST_LOCALISABILITY and _is_one_sweep(scan):
        reason = f"the {name} lies in one plane with its sensor, as a 2D scanner's does"
        return Refusal('degenerate', f'{reason}, but not in that of x and y')
    if scan.surface.reliability.sum() < max(_FEWEST_POINTS / 2, LEAST_SURFACE * len(scan)):
        reason = f'the {name} shows no surfaces at a voxel of {scan.surface.voxel:.3g}'
        return Refusal('degenerate', f'{reason}: its points lie on lines, or the voxel is too small')
    if scan.localisability < _LEAST_LOCALISABILITY and not may_slide:
        reason = f'the {name} can slide or turn along itself, like a plane or a corridor'
        return Refusal('degenerate', f'{reason}, or a voxel of {scan.surface.voxel:.3g} is too fine for it')
    return None


def _is_one_sweep(scan: Scan) -> bool:
    rays = scan.surface.points + scan.surface.origin / scan.surface.voxel
    return bool(np.linalg.svd(rays, compute_uv=False)[-1] < _SWEEP_THICKNESS * np.sqrt(len(rays)))
