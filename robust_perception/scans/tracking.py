"""Follow a pose from a good guess, with no matches."""

from functools import partial

import numpy as np

from robust_perception.compiled import together
from robust_perception.estimate import Refusal
from robust_perception.scans.alignment import Alignment, in_voxels
from robust_perception.scans.refinement import refine
from robust_perception.scans.scan import Scan
from robust_perception.scans.verification import reason_against, unusable


def track(
    source: Scan, target: Scan, guess: np.ndarray, least_overlap: float, max_conflict: float
) -> Alignment | Refusal:
    if refusal := unusable(source, 'scan'):  # In a bare corridor every guess would pass the checks below.
        return refusal
    refined = partial(refine, source.surface, target.surface, in_voxels(source, target, guess))
    pose, _ = together(refined, lambda: source.free_space.clear_ranges)  # The checks need it next.
    found = Alignment.at(source, target, pose)
    reason = reason_against(found, least_overlap, max_conflict)
    return Refusal('no_consensus', reason) if reason else found
