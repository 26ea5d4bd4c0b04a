"""Follow a pose from a good guess, with no matches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robust_perception.compiled import together
from robust_perception.estimate import Refusal
from robust_perception.scans.alignment import Alignment, in_voxels
from robust_perception.scans.evidence import weigh
from robust_perception.scans.refinement import refine
from robust_perception.scans.scan import Scan
from robust_perception.scans.uncertainty import pose_covariance
from robust_perception.scans.usability import unusable
from robust_perception.scans.verification import reason_against


def track(
    source: Scan, target: Scan, guess: np.ndarray, least_overlap: float, max_conflict: float
) -> Alignment | Refusal:
    if refusal := unusable(source, 'scan'):  # In a bare corridor every guess would pass the checks below.
        return refusal
    refined = partial(refine, source.surface, target.surface, in_voxels(source, target, guess))
    # The checks need these next.
    pose, _ = together(refined, lambda: (source.free_space, source.surface.salience)[1])
    jobs: tuple[Callable[[], Any], ...] = (
        lambda: weigh(source, target, [pose]),
        lambda: pose_covariance(source.surface, target.surface, pose),
    )
    [evidence], covariance = together(*jobs)
    reason = reason_against(evidence, least_overlap, max_conflict)
    return Refusal('no_consensus', reason) if reason else Alignment.at(source, target, evidence, covariance)
