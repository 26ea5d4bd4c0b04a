"""Putative matches between two sets of features."""

from typing import Any

import numpy as np

from robust_perception.compiled import in_chunks, inlined, kernel, vectorised
from robust_perception.kernels import lanes
from robust_perception.scans.descriptors import Features

# Some descriptors are near everything. Each is marked down by this share of its best similarity.
_HUB_PENALTY = 0.5
# In voxels: a runner-up nearer than this to the best partner is the same place.
_ELSEWHERE = 10.0
# So many rows against two lanes of columns fill the registers.
_ROWS, _COLUMNS = 6, 2 * lanes.WIDTH
# The target's keypoints are taken in tiles of so many, one for each bit of a word.
_TILE, _FEWEST_TILES, _MOST_PARTS = 64, 8, 16


def match(source: Features, target: Features) -> np.ndarray:
    """Rows of (source keypoint, target keypoint), two for each source keypoint.

    The second is its best partner somewhere else, so that a scene that repeats itself gives rival
    poses their matches too. Memory does not grow with the product of the two sizes.
    """
    count = len(source.keypoints)
    if not count or not len(target.keypoints):
        return np.empty((0, 6))
    own = _padded(source.descriptors, _ROWS)
    theirs = _padded(target.descriptors, _TILE).reshape(-1, _COLUMNS, own.shape[1]).swapaxes(1, 2).copy()
    tiles = len(theirs) * _COLUMNS // _TILE

    def best_in(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        scores, partners = np.full((count, 2), -np.inf, np.float32), np.full((count, 2), -1)
        _keep_best(own, theirs, start, stop, target.keypoints, scores, partners)
        return scores, partners

    (scores, partners), *others = in_chunks(best_in, tiles, max(_FEWEST_TILES, tiles // _MOST_PARTS))
    for other in others:
        _merge(*other, target.keypoints, scores, partners)
    rows, ranks = np.nonzero(partners >= 0)
    return np.hstack([source.keypoints[rows], target.keypoints[partners[rows, ranks]]])


def _padded(descriptors: np.ndarray, size: int) -> np.ndarray:
    return np.vstack([descriptors, np.zeros((-len(descriptors) % size, descriptors.shape[1]), np.float32)])


@vectorised
def _keep_best(
    own: np.ndarray,
    theirs: np.ndarray,
    start: int,
    stop: int,
    keypoints: np.ndarray,
    scores: np.ndarray,
    partners: np.ndarray,
) -> None:
    similarity, penalties = np.empty((len(own), _TILE), np.float32), np.empty(_TILE, np.float32)
    for first in range(start * _TILE, stop * _TILE, _TILE):
        _multiply(own, theirs, first // _COLUMNS, similarity)
        penalties[:] = 0
        for i in range(len(scores)):
            for column in range(0, _TILE, lanes.WIDTH):
                most, penalty = (
                    lanes.load(penalties, (column,)),
                    _HUB_PENALTY * lanes.load(similarity, (i, column)),
                )
                lanes.store(penalties, (column,), lanes.where(most < penalty, penalty, most))
        for i in range(len(scores)):
            better, to_beat = 0, scores[i, 1]
            for column in range(0, _TILE, lanes.WIDTH):
                marked = lanes.load(similarity, (i, column)) - lanes.load(penalties, (column,))
                better |= lanes.bits(to_beat < marked) << column
            while better:
                column, better = lanes.first_bit(better), better & (better - 1)
                score = similarity[i, column] - penalties[column]
                if score > to_beat and first + column < len(keypoints):
                    _offer(i, first + column, score, keypoints, scores, partners)
                    to_beat = scores[i, 1]


@kernel
def _multiply(own: np.ndarray, theirs: np.ndarray, first: int, products: np.ndarray) -> None:
    """With a tile of `theirs`. BLAS takes half as long again, unless it wakes threads that then spin."""
    for i in range(0, len(own), _ROWS):
        for panel in range(_TILE // _COLUMNS):
            a = b = c = d = e = f = lanes.filled(0), lanes.filled(0)
            for k in range(own.shape[1]):
                pair = (
                    lanes.load(theirs, (first + panel, k, 0)),
                    lanes.load(theirs, (first + panel, k, lanes.WIDTH)),
                )
                a, b, c = (
                    _added(a, pair, own[i, k]),
                    _added(b, pair, own[i + 1, k]),
                    _added(c, pair, own[i + 2, k]),
                )
                d, e, f = (
                    _added(d, pair, own[i + 3, k]),
                    _added(e, pair, own[i + 4, k]),
                    _added(f, pair, own[i + 5, k]),
                )
            for row, (left, right) in enumerate((a, b, c, d, e, f)):
                lanes.store(products, (i + row, panel * _COLUMNS), left)
                lanes.store(products, (i + row, panel * _COLUMNS + lanes.WIDTH), right)


@inlined
def _added(sums: tuple[Any, Any], pair: tuple[Any, Any], factor: float) -> tuple[Any, Any]:
    return sums[0] + pair[0] * factor, sums[1] + pair[1] * factor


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
