"""An estimate on standard output."""

import json
from dataclasses import fields

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.estimate import Estimate


def as_json(estimate: Estimate) -> str:
    values = {'ok': estimate.ok, **{each.name: getattr(estimate, each.name) for each in fields(estimate)}}
    return json.dumps(values, default=lambda array: array.tolist())


def pose_as_text(estimate: Estimate) -> str:
    lines = [_verdict(estimate)]
    if estimate.model is not None and estimate.covariance is not None:
        sigmas = np.sqrt(np.diag(estimate.covariance))
        turn = Rotation.from_matrix(estimate.model[:3, :3])
        degrees, degree_sigmas = turn.as_rotvec(degrees=True), np.degrees(sigmas[3:])
        lines += [
            'target from source:',
            *('  ' + ' '.join(f'{value:15.9f}' for value in row) for row in estimate.model),
            f'translation   {_numbers(estimate.model[:3, 3])}  +- {_numbers(sigmas[:3], ".2g")}',
            f'rotation, deg {_numbers(degrees)}  +- {_numbers(degree_sigmas, ".2g")}',
            f'quaternion    {_numbers(turn.as_quat(), ".6f")}',
        ]
    return '\n'.join([*lines, _facts(estimate)])


def graph_as_text(estimate: Estimate) -> str:
    return f'{_verdict(estimate)}\n{_facts(estimate)}'


def _verdict(estimate: Estimate) -> str:
    return f'{estimate.status}: {estimate.reason}'


def _facts(estimate: Estimate) -> str:
    """The known scalars, on one line."""
    facts = {
        **estimate.details,
        'noise_bound': estimate.noise_bound,
        'gap': estimate.gap,
        'seconds': estimate.seconds,
    }
    if estimate.gap is not None:
        facts['certified'] = estimate.certified
    known = {name: f'{value:.3g}' if isinstance(value, float) else value for name, value in facts.items()}
    return ', '.join(f'{name} {value!s}' for name, value in known.items() if np.isscalar(value))


def _numbers(values: np.ndarray, form: str = '.4f') -> str:
    return ' '.join(format(value, form) for value in values)
