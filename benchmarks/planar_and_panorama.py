"""How many wrong matches the local methods survive on `planar_motion` and `panorama`, in GTM's scenes."""

import sys
from collections.abc import Callable

import numpy as np

import robust_perception as rp
from benchmarks.gtm_setups import Scene, panorama_scene, planar_scene
from robust_perception.geometry.poses import make_pose, pose_error

# The last share is pure noise, and the one before it the most that the paper's GTM survives.
_SETUPS: dict[str, tuple[Callable[..., Scene], tuple[float, ...]]] = {
    'planar_motion': (planar_scene, (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1)),
    'panorama': (panorama_scene, (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 1)),
}
# Each method's bounds, as multiples of the true one. 0 leaves it to be estimated.
_BOUNDS = {'auto': (0, 1, 5), 'gnc_mint': (0,), 'adapt_mint': (0,), 'gnc_tls': (1, 5), 'adapt_mc': (1, 5)}
_TRAVEL_DEGREES, _ROTATION_DEGREES, _FOCAL_SHARE = 5.0, 1.0, 0.05


def _is_right(estimate: rp.Estimate, scene: Scene) -> bool:
    assert estimate.model is not None
    if not scene.inliers.any():
        return False
    if 'focal_length' not in estimate.details:
        chord, degrees = pose_error(estimate.model, scene.truth)
        return degrees < _ROTATION_DEGREES and chord < np.radians(_TRAVEL_DEGREES)
    rotation, length = scene.truth
    degrees = pose_error(make_pose(estimate.model), make_pose(rotation))[1]
    return degrees < _ROTATION_DEGREES and abs(estimate.details['focal_length'] / length - 1) < _FOCAL_SHARE


def _tally(model: str, method: str, factor: float, scenes: list[Scene]) -> tuple[int, int]:
    """The right answers and the wrong ones. The rest are refusals."""
    verdicts = []
    for scene in scenes:
        keywords = scene.keywords | {'noise_bound': factor * scene.keywords['noise_bound']}
        if (estimate := rp.fit(model, scene.rows, method, **keywords)).ok:
            verdicts.append(_is_right(estimate, scene))
    return sum(verdicts), len(verdicts) - sum(verdicts)


def main(trials: int = 10) -> bool:
    """Passes if no wrong answer is called `ok`."""
    wrong = 0
    for model, (make, shares) in _SETUPS.items():
        scenes = [
            [make(np.random.default_rng(seed), outlier_share=s) for seed in range(trials)] for s in shares
        ]
        print(f"{model}: right/wrong of {trials}; the paper's GTM survives {shares[-2]:.0%}")
        print(' ' * 22 + ''.join(f'{share:8.0%}' for share in shares))
        for method, factors in _BOUNDS.items():
            for factor in factors:
                tallies = [_tally(model, method, factor, each) for each in scenes]
                wrong += sum(count for _, count in tallies)
                cells = ''.join(f'{right}/{count}'.rjust(8) for right, count in tallies)
                print(f'{method:11}{f"bound x {factor}" if factor else "no bound":11}{cells}', flush=True)
    return wrong == 0


if __name__ == '__main__':
    sys.exit(not main())
