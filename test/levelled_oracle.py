"""A slow, obvious answer to the levelled search's question, and awkward cases to ask it."""

from itertools import combinations

import numpy as np

KINDS = ('plain', 'yaw_zero', 'yaw_half_turn', 'on_axis', 'duplicates', 'equal_heights', 'lattice', 'utm')
BOUND = 0.3


def _turned(points, yaws):
    flat = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * np.asarray(yaws))[..., None]
    return np.stack([flat.real, flat.imag, np.broadcast_to(points[:, 2], flat.shape)], axis=-1)


def awkward_case(kind, seed, count=9):
    """Errors are about as large as BOUND, so that many matches are borderline."""
    random = np.random.default_rng(seed)
    source = random.uniform(-2, 2, (count, 3))
    yaw = {'yaw_zero': 0.0, 'yaw_half_turn': np.pi}.get(kind, random.uniform(-np.pi, np.pi))
    if kind == 'on_axis':
        source[: count // 2 + 1, :2] = 0
    errors = random.normal(0, 1, (count, 3)) * random.choice([0.1, 0.2, 0.5], (count, 1))
    rows = np.hstack([source, _turned(source, yaw) + errors + random.uniform(-1, 1, 3)])
    if kind == 'duplicates':
        rows[-2:], rows[2, :3] = rows[:2], rows[3, :3]
    elif kind == 'equal_heights':
        rows[:, [2, 5]] = 0
    elif kind == 'lattice':
        rows = np.round(rows * 2) / 2
    elif kind == 'utm':
        rows += [5e5, 5e6, 100, 4e5, 6e6, 0]
    return rows


def consensus_range(rows, bound, steps=2000):
    """A lower and an upper bound on the largest consensus, from a grid of yaws."""
    rows = rows - rows.mean(axis=0)
    shifts = rows[:, 3:] - _turned(rows[:, :3], np.arange(steps) * 2 * np.pi / steps)
    slack = np.hypot(rows[:, 0], rows[:, 1]).max() * np.pi / steps
    return _fullest_ball(shifts, bound * (1 - 1e-6)), _fullest_ball(shifts, bound + slack)


def _fullest_ball(shifts, radius):
    """The smallest ball around a set is centred on the circumcentre of at most four of its points."""
    near = np.linalg.norm(shifts[:, :, None] - shifts[:, None], axis=-1) <= 2 * radius
    best = 1
    for size in (2, 3, 4):
        subsets = np.array(list(combinations(range(shifts.shape[1]), size)))
        close = np.all([near[:, subsets[:, a], subsets[:, b]] for a, b in combinations(range(size), 2)], 0)
        yaws, chosen = np.nonzero(close)
        corners = shifts[yaws[:, None], subsets[chosen]]
        edges = corners[:, 1:] - corners[:, :1]
        gram = edges @ edges.transpose(0, 2, 1) + 1e-12 * np.eye(size - 1)
        shares = np.linalg.solve(gram, np.sum(edges**2, axis=2, keepdims=True) / 2)
        centres = corners[:, :1] + np.sum(shares * edges, axis=1, keepdims=True)
        counts = np.sum(np.linalg.norm(shifts[yaws] - centres, axis=2) <= radius, axis=1)
        best = max(best, counts.max(initial=0))
    return best
