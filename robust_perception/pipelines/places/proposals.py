"""Which keyframes a scan may be revisiting: those that look like it, and those that may lie near it."""

from typing import NamedTuple

import numpy as np

from robust_perception.pipelines.places.keyframes import Keyframes, Look
from robust_perception.pipelines.places.routes import Bearing
from robust_perception.scans.appearance import Likeness, likeness, resemblances

# In voxels. Scans taken further apart seldom register.
REACH = 80.0
# How many keyframes get a closer look: of all, of those within the odometry's error, and the nearest.
_ALIKE, _ALIKE_NEARBY, _NEAREST = 8, 6, 3


class Proposal(NamedTuple):
    place: int
    likeness: Likeness


def propose(
    look: Look, keyframes: Keyframes, eligible: list[int], bearings: dict[int, Bearing], min_likeness: float
) -> list[Proposal]:
    """Among the eligible keyframes, the likeliest first."""
    if not eligible:
        return []
    scores, reach = resemblances(look.appearance, keyframes.signatures), REACH * keyframes.voxel
    ranked = sorted(eligible, key=lambda place: -scores[place])
    nearby = [p for p in ranked if p in bearings and bearings[p].distance <= reach + bearings[p].slack]
    nearest = sorted(nearby, key=lambda place: bearings[place].distance)[:_NEAREST]
    proposals = [
        Proposal(place, likeness(look.appearance, keyframes.looks[place].appearance))
        for place in sorted({*ranked[:_ALIKE], *nearby[:_ALIKE_NEARBY], *nearest})
    ]
    alike = [each for each in proposals if each.likeness.score >= min_likeness]
    alike = [each for each in alike if each.likeness.distance <= REACH]
    alike.sort(key=lambda each: -each.likeness.score)
    # A place that has changed, or is seen from the other side, may look unlike itself and still register.
    if nearest and nearest[0] not in (each.place for each in alike) and _is_due(bearings[nearest[0]], reach):
        alike.append(next(each for each in proposals if each.place == nearest[0]))
    return alike


def _is_due(bearing: Bearing, reach: float) -> bool:
    return bool(np.hypot(bearing.distance, bearing.slack) <= reach)
