"""A first guess of how a part of a graph is turned in the world, before its heading is known."""

import numpy as np
from scipy.spatial.distance import cdist

from robust_perception.geometry.poses import UP, levelling_rotation, nearest_rotation, nearest_yaw
from robust_perception.graph.partial.measurements import Rows, apply
from robust_perception.graph.robust.first_guess import spaced

# The map's z is taken to be up with this share of the weight that the path has, which decides on a straight.
_LEVEL = 0.003
# The cosine of the steepest slope that a robot drives on.
_STEEPEST = 0.9
_MOST_COMPARED = 300


def turn_by_attitudes(poses: np.ndarray, tilts: Rows, attitudes: Rows) -> np.ndarray | None:
    turns = attitudes.values @ poses[attitudes.places, :3, :3].transpose(0, 2, 1)
    if np.any(whole := attitudes.dims == 3):
        return _medoid(turns[whole])
    if not len(tilts.rows):
        return nearest_yaw(_medoid(turns)) if measure_heading(attitudes).any() else None
    found, wanted = _medoid(np.stack([apply(poses[tilts.places, :3, :3], tilts.levers), tilts.values], 1))
    return levelling_rotation(wanted).T @ levelling_rotation(found)


def measure_heading(attitudes: Rows) -> np.ndarray:
    about_up = apply(attitudes.whitening, attitudes.values[:, 2])
    return np.linalg.norm(about_up, axis=1) > _LEVEL * np.linalg.norm(attitudes.whitening, axis=(1, 2))


def up_by_positions(path: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """In the map, from the ways between fixes that are about as long as by odometry."""
    measured = measured[known := ~np.isnan(measured[:, 0])]
    path, sums = path[known], np.zeros((3, 3))
    for lag in 2 ** np.arange(max(len(path) - 1, 0).bit_length()):
        moves, ways = path[lag:] - path[:-lag], np.nan_to_num(measured[lag:] - measured[:-lag])
        length, other = np.linalg.norm(moves, axis=1), np.linalg.norm(ways, axis=1)
        weights = 1 / (1 + ((length - other) / (1 + 0.02 * length)) ** 2) / (100 + length * other)
        sums += (weights[:, None] * ways).T @ moves
    sums[2, 2] += _LEVEL * (np.linalg.norm(sums) + 10)
    up = nearest_rotation(sums)[2]
    # With no heights that is the normal of the path's plane, and the path may well lie on a slope.
    is_told = len(path) > 2 and (not np.isnan(measured[:, 2]).all() or up[2] < _STEEPEST)
    return up if is_told else np.array(UP)


def _medoid(values: np.ndarray) -> np.ndarray:
    """The one that the nearest quarter of the others lie closest to."""
    values = spaced(values, _MOST_COMPARED)
    flat = values.reshape(len(values), -1)
    return values[np.argmin(np.quantile(cdist(flat, flat), 0.25, axis=1))]
