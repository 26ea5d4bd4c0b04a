"""The branching and bounding step of the levelled search. Matches are laid out as in match_pruning.

A box of translations is a row of a table: its centre, its half-sizes, the bound on any consensus
inside it, and the consensus and yaw at its centre.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.search.conflicts import consensus_ceiling
from robust_perception.search.yaw_arcs import BINS, arc, bin_of, can_align, fill_histogram, stab, to_yaw

X, Y, Z, HALF_WIDTH, HALF_HEIGHT, BOUND, CONSENSUS, YAW = range(8)
BOX_COLUMNS = 8
# Conflicts are looked for when at most this many would rule a box out.
_CONFLICTS_SOUGHT = 4


@kernel
def split_boxes(matches: np.ndarray, noise_bound: float, boxes: np.ndarray, best: int) -> np.ndarray:
    """The children of these boxes that could hold a consensus above `best`."""
    children = np.zeros((9 * len(boxes), BOX_COLUMNS))
    arcs, histogram = np.empty((2, matches.shape[1])), np.empty(BINS + 1, np.int64)
    owners = np.empty(matches.shape[1], np.int64)
    pose = np.zeros(5)
    kept = 0
    for box in boxes:
        relevant = _relevant(matches, noise_bound, box, best, arcs, owners, histogram)
        if relevant.shape[1] <= best + _CONFLICTS_SOUGHT:
            ceiling, reached = consensus_ceiling(relevant, noise_bound, best, pose)
            if ceiling <= best:
                continue
            if reached > best:  # Reported as a box of no size.
                point = children[kept]
                point[X], point[Y], point[Z] = pose[0], pose[1], pose[2]
                point[HALF_WIDTH], point[HALF_HEIGHT], point[BOUND] = 0.0, 0.0, reached
                point[CONSENSUS], point[YAW] = reached, np.arctan2(pose[4], pose[3])
                kept += 1
        # A box far from a cube is cut only along its long sides.
        across = 2 if 2 * box[HALF_WIDTH] >= box[HALF_HEIGHT] else 1
        along = 2 if 2 * box[HALF_HEIGHT] >= box[HALF_WIDTH] else 1
        for index in range(across * across * along):
            child = children[kept]
            child[HALF_WIDTH], child[HALF_HEIGHT] = box[HALF_WIDTH] / across, box[HALF_HEIGHT] / along
            child[X] = box[X] + child[HALF_WIDTH] * (2 * (index % across) + 1 - across)
            child[Y] = box[Y] + child[HALF_WIDTH] * (2 * (index // across % across) + 1 - across)
            child[Z] = box[Z] + child[HALF_HEIGHT] * (2 * (index // across**2) + 1 - along)

            count = _fill_arcs(relevant, noise_bound, child, 1.0, arcs, owners)
            if count <= best or histogram[fill_histogram(arcs[0], arcs[1], count, histogram)] <= best:
                continue
            child[BOUND] = min(box[BOUND], stab(arcs[0], arcs[1], count)[0])
            if child[BOUND] <= best:
                continue
            count = _fill_arcs(relevant, noise_bound, child, 0.0, arcs, owners)
            if count > best and histogram[fill_histogram(arcs[0], arcs[1], count, histogram)] > best:
                child[CONSENSUS], where = stab(arcs[0], arcs[1], count)
                child[YAW] = to_yaw(where)
            kept += 1
    return children[:kept]


@kernel
def _fill_arcs(
    matches: np.ndarray,
    noise_bound: float,
    box: np.ndarray,
    extent: float,
    arcs: np.ndarray,
    owners: np.ndarray,
) -> int:
    """Arcs of the matches that can align anywhere in the box (extent 1) or at its centre (extent 0)."""
    x, y, z = box[X], box[Y], box[Z]
    slack, half_height = extent * np.sqrt(2.0) * box[HALF_WIDTH], extent * box[HALF_HEIGHT]
    count = 0
    for i in range(matches.shape[1]):
        room = noise_bound**2 - max(0.0, abs(matches[4, i] - z) - half_height) ** 2
        if room >= 0:
            px, py, qx, qy = matches[0, i], matches[1, i], matches[2, i] - x, matches[3, i] - y
            tolerance_squared = (np.sqrt(room) + slack) ** 2
            if can_align(px, py, qx, qy, tolerance_squared):
                arcs[0, count], arcs[1, count] = arc(px, py, qx, qy, tolerance_squared)
                owners[count] = i
                count += 1
    return count


@kernel
def _relevant(
    matches: np.ndarray,
    noise_bound: float,
    box: np.ndarray,
    best: int,
    arcs: np.ndarray,
    owners: np.ndarray,
    histogram: np.ndarray,
) -> np.ndarray:
    """The matches whose arcs touch a yaw at which this box could still beat `best`."""
    count = _fill_arcs(matches, noise_bound, box, 1.0, arcs, owners)
    fill_histogram(arcs[0], arcs[1], count, histogram)
    promising_before = np.zeros(BINS + 1, np.int64)
    for index in range(BINS):
        promising_before[index + 1] = promising_before[index] + (histogram[index] > best)
    kept = 0
    for i in range(count):
        touched = promising_before[bin_of(arcs[1, i]) + 1] - promising_before[bin_of(arcs[0, i])]
        if arcs[0, i] > arcs[1, i]:
            touched += promising_before[BINS]
        owners[kept] = owners[i]
        kept += touched > 0
    relevant = np.empty((5, kept))
    for row in range(5):
        for i in range(kept):
            relevant[row, i] = matches[row, owners[i]]
    return relevant
