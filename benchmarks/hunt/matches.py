"""`fit`, with no setting, on every model and on wrong matches that have structure."""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri

import robust_perception as rp
from benchmarks.hunt.match_scenes import Scene, draw
from benchmarks.hunt.tally import Outcome, hunt, verdict_of
from benchmarks.match_confidence import squared_deviations
from robust_perception.geometry.poses import pose_error
from robust_perception.problems.catalogue import CALIBRATED, MODELS, make_problem
from robust_perception.simulation.matches import PINHOLE

# Between two views, a pose can fit the matches and still be off: the chord of the travel, and degrees.
_TWO_VIEW_TOLERANCE = (0.15, 2.0)


def trial(random: np.random.Generator, method: str = 'auto', models: Iterable[str] = MODELS) -> Outcome:
    scene = draw(random, models)
    estimate = rp.fit(scene.model, scene.rows, method, intrinsics=PINHOLE.matrix)
    solved, deviations = _score(scene, estimate) if estimate.ok else (False, np.nan)
    note = f'{scene.note}: {estimate.status}, {estimate.reason}; {deviations:.0f} deviations off'
    return Outcome(scene.structure, verdict_of(estimate.ok, solved, deviations), note)


def _score(scene: Scene, estimate: rp.Estimate) -> tuple[bool, float]:
    """Whether the model puts the true rows within their noise, and its error in stated deviations."""
    problem = make_problem(scene.model, scene.exact, PINHOLE.matrix, False)
    if scene.model == 'panorama':
        mapped = np.insert(scene.exact[:, :2], 2, 1, axis=1) @ estimate.details['homography'].T
        residuals = np.linalg.norm(mapped[:, :2] / mapped[:, 2:] - scene.exact[:, 2:], axis=1)
    else:
        residuals = problem.residuals(estimate.model)
    dims, misfit = problem.residual_dims, float(np.sqrt(np.mean(residuals**2)))
    solved = misfit <= scene.noise * np.sqrt(dims)
    if scene.model in CALIBRATED:
        solved &= bool(np.less(pose_error(estimate.model, scene.truth), _TWO_VIEW_TOLERANCE).all())
    if estimate.covariance is not None:
        return solved, float(np.sqrt(squared_deviations(scene.model, estimate, scene.truth)[0]))
    # With no covariance, the bound states the noise, and least squares has this many deviations.
    stated = estimate.noise_bound / np.sqrt(chdtri(dims, 1e-3))
    return solved, float(misfit * np.sqrt(len(residuals)) / stated)


def main(seed: int = 400, trials: int = 5000) -> bool:
    return hunt(trial, seed, trials)
