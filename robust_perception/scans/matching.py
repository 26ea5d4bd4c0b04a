"""Putative matches between two sets of features."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.scans.descriptors import Features

# Some descriptors are near everything. Each is marked down by this share of its best similarity.
_HUB_PENALTY = 0.5
# In voxels: a runner-up nearer than this to the best partner is the same place.
_ELSEWHERE = 10.0
_TARGETS_PER_BLOCK = 512


def match(source: Features, target: Features) -> np.ndarray:
    """Rows of (source keypoint, target keypoint), two for each source keypoint.

    The second is its best partner somewhere else, so that a scene that repeats itself gives rival
    poses their matches too. Memory does not grow with the target.
    """
    scores = np.full((len(source.keypoints), 2), -np.inf, np.float32)
    partners = np.full(scores.shape, -1)
    for start in range(0, len(target.keypoints) if len(scores) else 0, _TARGETS_PER_BLOCK):
        similarity = source.descriptors @ target.descriptors[start : start + _TARGETS_PER_BLOCK].T
        _keep_best(
            similarity, _HUB_PENALTY * similarity.max(axis=0), start, target.keypoints, scores, partners
        )
    rows, ranks = np.nonzero(partners >= 0)
    return np.hstack([source.keypoints[rows], target.keypoints[partners[rows, ranks]]])


@kernel
def _keep_best(
    similarity: np.ndarray,
    penalties: np.ndarray,
    start: int,
    keypoints: np.ndarray,
    scores: np.ndarray,
    partners: np.ndarray,
) -> None:
    for i in range(len(similarity)):
        row, to_beat = similarity[i], scores[i, 1]
        for column in range(len(row)):
            score = row[column] - penalties[column]
            if score <= to_beat:
                continue
            j, best = start + column, partners[i, 0]
            squared = 0.0
            for axis in range(3):
                squared += (keypoints[j, axis] - keypoints[best, axis]) ** 2
            if score > scores[i, 0]:
                if squared > _ELSEWHERE**2:
                    scores[i, 1], partners[i, 1] = scores[i, 0], best
                scores[i, 0], partners[i, 0] = score, j
            elif squared > _ELSEWHERE**2:
                scores[i, 1], partners[i, 1] = score, j
            to_beat = scores[i, 1]
