"""Putative matches between two sets of features."""

import numpy as np

from robust_perception.compiled import in_chunks, inlined, kernel, vectorised
from robust_perception.scans.descriptors import Features

# Some descriptors are near everything. Each is marked down by this share of its best similarity.
_HUB_PENALTY = 0.5
# In voxels: a runner-up nearer than this to the best partner is the same place.
_ELSEWHERE = 10.0
# Products this small stay on the calling thread. BLAS's own threads would spin, and slow what follows.
_TILE_ROWS, _TILE_COLUMNS = 36, 64
_TILES_AT_ONCE, _MOST_PARTS = 8, 16


def match(source: Features, target: Features) -> np.ndarray:
    """Rows of (source keypoint, target keypoint), two for each source keypoint.

    The second is its best partner somewhere else, so that a scene that repeats itself gives rival
    poses their matches too. Memory does not grow with the product of the two sizes.
    """
    count = len(source.keypoints)
    if not count or not len(target.keypoints):
        return np.empty((0, 6))
    own, theirs = _tiles(source.descriptors, _TILE_ROWS), _tiles(target.descriptors, _TILE_COLUMNS)

    def best_in(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        scores, partners = np.full((count, 2), -np.inf, np.float32), np.full((count, 2), -1)
        for first in range(start, stop, _TILES_AT_ONCE):
            tiles = theirs[first : min(stop, first + _TILES_AT_ONCE), None].swapaxes(2, 3)
            similarity = np.ascontiguousarray(own @ tiles).reshape(len(tiles), -1, _TILE_COLUMNS)
            _keep_best(similarity, first * _TILE_COLUMNS, target.keypoints, scores, partners)
        return scores, partners

    (scores, partners), *others = in_chunks(
        best_in, len(theirs), max(_TILES_AT_ONCE, len(theirs) // _MOST_PARTS)
    )
    for other in others:
        _merge(*other, target.keypoints, scores, partners)
    rows, ranks = np.nonzero(partners >= 0)
    return np.hstack([source.keypoints[rows], target.keypoints[partners[rows, ranks]]])


def _tiles(descriptors: np.ndarray, size: int) -> np.ndarray:
    padding = np.zeros((-len(descriptors) % size, descriptors.shape[1]), np.float32)
    return np.vstack([descriptors, padding]).reshape(-1, size, descriptors.shape[1])


@vectorised
def _keep_best(
    similarity: np.ndarray, start: int, keypoints: np.ndarray, scores: np.ndarray, partners: np.ndarray
) -> None:
    penalties = np.empty(similarity.shape[2], np.float32)
    for tile in range(len(similarity)):
        first = start + tile * len(penalties)
        columns = min(len(penalties), len(keypoints) - first)
        penalties[:] = 0
        for i in range(len(scores)):
            for column in range(columns):
                penalties[column] = max(
                    penalties[column], np.float32(_HUB_PENALTY) * similarity[tile, i, column]
                )
        for i in range(len(scores)):
            better, to_beat = np.float32(0), scores[i, 1]
            for column in range(columns):
                better += np.float32(similarity[tile, i, column] - penalties[column] > to_beat)
            for column in range(columns if better else 0):
                score = similarity[tile, i, column] - penalties[column]
                if score > to_beat:
                    _offer(i, first + column, score, keypoints, scores, partners)
                    to_beat = scores[i, 1]


@kernel
def _merge(
    offered: np.ndarray, offers: np.ndarray, keypoints: np.ndarray, scores: np.ndarray, partners: np.ndarray
) -> None:
    for i in range(len(scores)):
        for rank in range(2):
            if offered[i, rank] > scores[i, 1]:
                _offer(i, offers[i, rank], offered[i, rank], keypoints, scores, partners)


@inlined
def _offer(
    i: int, j: int, score: float, keypoints: np.ndarray, scores: np.ndarray, partners: np.ndarray
) -> None:
    """Take target j, which beats the runner-up of source i."""
    best, squared = partners[i, 0], 0.0
    for axis in range(3):
        squared += (keypoints[j, axis] - keypoints[best, axis]) ** 2
    if score > scores[i, 0]:
        if squared > _ELSEWHERE**2:
            scores[i, 1], partners[i, 1] = scores[i, 0], best
        scores[i, 0], partners[i, 0] = score, j
    elif squared > _ELSEWHERE**2:
        scores[i, 1], partners[i, 1] = score, j
