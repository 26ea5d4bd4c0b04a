"""How often each method finds the pose among generated matches, and how often it is wrong but ok."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import robust_perception as rp
from robust_perception.geometry.poses import make_pose, transform, yaw_rotation

SCENES = ('cube', 'flat', 'clusters')
# Wrong targets: other points of the scene, anywhere in its bounding box, or in a volume ten times as wide.
LAYOUTS = ('scene', 'box', 'far')
_TRIALS = 10


class Generated(NamedTuple):
    rows: np.ndarray
    pose: np.ndarray
    true: np.ndarray

    def displacement(self, pose: np.ndarray) -> float:
        """The RMS distance between where this pose and the true one put the source points."""
        errors = transform(pose, self.rows[:, :3]) - transform(self.pose, self.rows[:, :3])
        return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def generate(
    seed: int,
    count: int = 1000,
    outliers: float = 0.5,
    noise: float = 0.02,
    scene: str = 'cube',
    layout: str = 'scene',
    model: str = 'rigid',
    extent: tuple[float, float, float] = (20, 20, 20),
) -> Generated:
    """Matches with Gaussian noise of this deviation along each axis."""
    random = np.random.default_rng(seed)
    points = random.uniform(-0.5, 0.5, (2 * count, 3)) * extent
    if scene == 'flat':
        points[:, 2] *= 0.002
    elif scene == 'clusters':
        points = points[random.integers(0, 6, 2 * count)] + random.normal(0, 0.7, points.shape)
    source, target = points[:count], points[:count] + random.normal(0, noise, (count, 3))
    wrong = {
        'scene': points[count:],
        'box': random.uniform(points.min(axis=0), points.max(axis=0), (count, 3)),
        'far': random.uniform(-5, 5, (count, 3)) * extent,
    }[layout]
    true = random.permutation(count) >= round(outliers * count)
    if model == 'levelled':
        rotation = yaw_rotation(random.uniform(-np.pi, np.pi))
    else:
        rotation = Rotation.from_quat(random.normal(size=4)).as_matrix()
    pose = make_pose(rotation, random.uniform(-10, 10, 3))
    return Generated(np.hstack([source, transform(pose, np.where(true[:, None], target, wrong))]), pose, true)


def _trials(method: str, outliers: float, noise: float, scene: str, layout: str) -> tuple[int, int]:
    """How many trials find the pose and keep 90 % of the true matches, and how many are wrong but ok."""
    settings: dict[str, Any] = {}
    if method == 'gnc_mint':
        settings['noise_range'] = (4 * noise / 1000**0.5, 4 * noise * 1000**0.5)
    solved = wrong = 0
    for seed in range(_TRIALS):
        matches = generate(seed, 1000, outliers, noise, scene, layout)
        estimate = rp.fit('rigid', matches.rows, method, **settings)
        if estimate.model is not None:
            right = matches.displacement(estimate.model) < 3 * noise
            solved += right and estimate.inliers[matches.true].mean() >= 0.9
            wrong += not right
    return solved, wrong


def _false_alarms(method: str, count: int) -> int:
    return sum(
        rp.fit('rigid', generate(seed, count, 1.0, scene=scene).rows, method).ok
        for seed, scene in product(range(_TRIALS), SCENES)
    )


def main() -> bool:
    met = True
    print(f'1,000 rigid matches. Solved of {_TRIALS} trials, by scene and layout of the outliers.\n')
    setups = [('cube', layout) for layout in LAYOUTS] + [(scene, 'scene') for scene in SCENES[1:]]
    print(f'| Method | Outliers | Noise, m | {" | ".join(", ".join(s) for s in setups)} | Wrong but ok |')
    print('|---' * (len(setups) + 4) + '|')
    cases = [('auto', 0.0), ('auto', 0.97), ('adapt_mint', 0.0), ('adapt_mint', 0.8), ('gnc_mint', 0.8)]
    for (method, outliers), noise in product(cases, (0.01, 0.1)):
        solved, wrong = zip(*(_trials(method, outliers, noise, *setup) for setup in setups), strict=True)
        met &= min(solved) >= 0.9 * _TRIALS and not any(wrong)
        print(f'| `{method}` | {outliers:.0%} | {noise} | {" | ".join(map(str, solved))} | {sum(wrong)} |')

    counts = (5, 20, 100, 1000)
    print(f'\nNo true match at all. Called ok of {_TRIALS * len(SCENES)} trials.\n')
    print(f'| Method | {" | ".join(f"{count:,} rows" for count in counts)} |')
    print('|---' * (len(counts) + 1) + '|')
    for method in ('auto', 'adapt_mint', 'gnc_mint'):
        alarms = [_false_alarms(method, count) for count in counts]
        met &= not any(alarms)
        print(f'| `{method}` | {" | ".join(map(str, alarms))} |')
    return bool(met)
