"""Which keyframes a scan may be revisiting: those that look like it, and those that may lie near it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from robust_perception.compiled import together
from robust_perception.scans.place_descriptor import Similarity, resemblances, similarity
from robust_perception.slam.map.keyframes import Keyframes, View
from robust_perception.slam.places.pose_priors import PosePrior

# In voxels. Scans taken further apart seldom register.
REACH = 80.0
# How many keyframes get a closer look: of all, of those within the odometry's error, and the nearest.
_ALIKE, _ALIKE_NEARBY, _NEAREST = 8, 6, 3


class Proposal(NamedTuple):
    place: int
    similarity: Similarity


def is_ruled_out(prior: PosePrior | None, voxel: float) -> bool:
    """Whether the keyframe is out of reach, however much the odometry has drifted."""
    return prior is not None and prior.distance > REACH * voxel + prior.drift_bound


def propose(
    view: View, keyframes: Keyframes, eligible: list[int], priors: dict[int, PosePrior], min_likeness: float
) -> list[Proposal]:
    """Among the eligible keyframes, the likeliest first."""
    if not eligible:
        return []
    scores, reach = resemblances(view.descriptor, keyframes.signatures), REACH * keyframes.voxel
    ranked = sorted(eligible, key=lambda place: -scores[place])
    nearby = [p for p in ranked if p in priors and not is_ruled_out(priors[p], keyframes.voxel)]
    nearest = sorted(nearby, key=lambda place: priors[place].distance)[:_NEAREST]
    places = sorted({*ranked[:_ALIKE], *nearby[:_ALIKE_NEARBY], *nearest})
    jobs = [partial(similarity, view.descriptor, keyframes.views[place].descriptor) for place in places]
    proposals = list(map(Proposal, places, together(*jobs)))
    alike = [each for each in proposals if each.similarity.score >= min_likeness]
    alike = [each for each in alike if each.similarity.distance <= REACH]
    alike.sort(key=lambda each: -each.similarity.score)
    # A place that has changed, or is seen from the other side, may look unlike itself and still register.
    if nearest and nearest[0] not in (each.place for each in alike) and _is_due(priors[nearest[0]], reach):
        alike.append(next(each for each in proposals if each.place == nearest[0]))
    return alike


def _is_due(prior: PosePrior, reach: float) -> bool:
    return bool(np.hypot(prior.distance, prior.drift_bound) <= reach)
