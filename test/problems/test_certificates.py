import numpy as np
import pytest
from model_scenes import cost, mesh_scene, shape_scene

import robust_perception as rp
from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.certificates import TIGHT, optimality_gap
from robust_perception.geometry.poses import make_pose, yaw_rotation
from robust_perception.problems import relaxation
from robust_perception.problems.mesh import Mesh
from robust_perception.problems.point_matches import Rigid
from robust_perception.problems.primitives import local_poses
from robust_perception.problems.rotation_form import STARTS
from robust_perception.problems.shape import Shape

PROBLEMS = {
    'mesh': lambda seed, noise: Mesh(mesh_scene(seed, noise=noise)[0]),
    'shape': lambda seed, noise: Shape(shape_scene(seed, noise=100 * noise, extent=(1, 0.4, 0.2))[0]),
    'rigid': lambda seed, noise: Rigid(mesh_scene(seed, noise=noise, kinds=(0,))[0][:, :6]),
}


def gap_of(problem, model):
    return optimality_gap(
        Task.plain(problem, (1, 1), Deadline()), Consensus(model, np.ones(problem.size, bool), 1)
    )


@pytest.mark.parametrize('noise', [0, 1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize('name', PROBLEMS)
def test_the_optimum_is_certified_and_a_model_beside_it_is_not(name, noise):
    for seed in range(5):
        problem = PROBLEMS[name](seed, noise)
        model = problem.solve(np.ones(problem.size))
        assert gap_of(problem, model) <= TIGHT
        assert gap_of(problem, model @ make_pose(yaw_rotation(max(noise, 1e-4)))) > 0.01


def test_a_local_minimum_is_not_certified():
    problem, weights = Mesh(mesh_scene(0, 7, kinds=(2,))[0]), np.ones(7)
    best, local, *_ = local_poses(problem.rows, weights, STARTS)[0]
    assert problem.refine(local, weights) == pytest.approx(local)
    saving = 1 - cost(problem, best, weights) / cost(problem, local, weights)
    assert gap_of(problem, local) == pytest.approx(saving, abs=1e-6)
    assert saving > 0.5


@pytest.mark.parametrize('name', ['mesh', 'shape'])
def test_the_bound_holds_however_wrong_the_solvers_are(name, monkeypatch):
    problem, weights, random = PROBLEMS[name](1, 0.3), np.ones(60), np.random.default_rng(0)
    best, exact = problem.solve(weights), relaxation._multipliers
    wrong = best @ make_pose(yaw_rotation(0.05))
    monkeypatch.setattr(problem, 'solve', lambda weights: wrong)
    monkeypatch.setattr('robust_perception.problems.mesh.local_poses', lambda *_: ([wrong], None))
    for error in (0, 1e-6, 1e-3, 1):
        noise = random.normal(0, error, 20)
        monkeypatch.setattr(relaxation, '_multipliers', lambda *both, noise=noise: exact(*both) + noise)
        assert problem.lower_bound(wrong, weights) <= cost(problem, best, weights)


def test_fit_certifies_the_weighted_cost_of_its_inliers_only_on_request():
    rows, weights = mesh_scene(2, wrong=20)[0], np.linspace(0.1, 1, 60)
    asked, plain = (
        rp.fit('mesh', rows, 'gnc_tls', 0.02, weights=weights, certify=each) for each in (True, False)
    )
    assert (asked.certified, plain.certified, plain.gap) == (True, False, None)


def test_a_model_without_a_certificate_names_those_with_one():
    with pytest.raises(rp.InputError, match=r'no certificate.*rigid.*mesh, shape'):
        rp.fit('homography', np.random.default_rng(0).uniform(0, 500, (20, 4)), certify=True)
