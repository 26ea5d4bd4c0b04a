"""An estimate on standard output."""

import json
from dataclasses import fields

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.estimate import Estimate

_HEADINGS = {
    'shape': 'pixels from the shape, by the first two rows, with no metric scale',
    'homography': 'H, with x2 ~ H x1',
    'fundamental': "F, with x2' F x1 = 0",
    'essential': 'camera 2 from camera 1, in optical axes, with no metric scale',
    'triangulation': 'point',
    'linear': 'x',
}


def as_json(estimate: Estimate) -> str:
    values = {'ok': estimate.ok, **{each.name: getattr(estimate, each.name) for each in fields(estimate)}}
    return json.dumps(values, default=lambda array: array.tolist())


def pose_as_text(estimate: Estimate) -> str:
    return model_as_text('rigid', estimate)


def model_as_text(name: str, estimate: Estimate) -> str:
    lines, model = [_verdict(estimate)], estimate.model
    if model is not None:
        heading = _HEADINGS.get(name, 'target from source')
        lines.append(
            f'{heading}, with a scale:' if name == 'rigid' and 'scale' in estimate.details else f'{heading}:'
        )
        form = '15.9f' if model.shape == (4, 4) else '17.10g'
        lines += ['  ' + _numbers(row, form) for row in np.atleast_2d(model)]
        sigmas = None if estimate.covariance is None else np.sqrt(np.abs(np.diag(estimate.covariance)))
        if model.shape == (4, 4):
            lines += _pose_lines(model, estimate.details.get('scale', 1.0), sigmas, name == 'shape')
        elif model.ndim == 1 and sigmas is not None:
            lines.append('+-' + _numbers(sigmas, '17.2g'))
    return '\n'.join([*lines, _facts(estimate)])


def _pose_lines(pose: np.ndarray, scale: float, sigmas: np.ndarray | None, in_image: bool) -> list[str]:
    turn = Rotation.from_matrix(pose[:3, :3] / scale)
    label, axes = ('shift, px    ', 2) if in_image else ('translation  ', 3)
    parts = () if sigmas is None else (sigmas[:axes], np.degrees(sigmas[3:]))
    shift, angle = [f'  +- {_numbers(part, ".2g")}' for part in parts] or ('', '')
    return [
        f'{label} {_numbers(pose[:axes, 3])}{shift}',
        f'rotation, deg {_numbers(turn.as_rotvec(degrees=True))}{angle}',
        f'quaternion    {_numbers(turn.as_quat(), ".6f")}',
    ]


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
