"""An estimate on standard output."""

import json
from dataclasses import fields

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.estimate import Estimate

_HEADINGS = {
    'shape': 'pixels from the shape, by the first two rows, with no metric scale',
    'absolute_pose': 'the camera from the world, in optical axes',
    'homography': 'H, with x2 ~ H x1',
    'fundamental': "F, with x2' F x1 = 0",
    'essential': 'camera 2 from camera 1, in optical axes, with no metric scale',
    'planar_motion': 'camera 2 from camera 1, in optical axes, with no metric scale',
    'panorama': 'R, with X2 = R X1 in optical axes',
    'triangulation': 'point',
    'linear': 'x',
}
_COUNTING = ('levelled_bnb', 'tree_search')


def gap_in_words(estimate: Estimate, method: str | None, certify: bool = False) -> str:
    """What `certified` and `gap` mean for this method. Empty where there is no gap."""
    gap, word = estimate.gap, 'certified' if estimate.certified else 'not certified'
    if gap is None:
        return ''
    if method in _COUNTING:
        more = f'at most {gap:.0f} more inlier{"s" * (gap != 1)}' if gap else 'no more inliers'
        return f'{word}: another model can have {more}'
    if method == 'gtm':
        return f"{word}: another model can save at most {gap:.3g} outliers' worth of truncated loss"
    if certify and estimate.ok:
        return f'{word}: least squares on the inliers is within a share of {gap:.3g} of its least cost'
    if method in ('adapt_mc', 'adapt_mts'):
        return (
            f'{word}: of the cost that the best rejection would remove, at most a share of {gap:.3g} is left'
        )
    return ''


def as_json(estimate: Estimate, proof: str = '') -> str:
    values = {'ok': estimate.ok, **{each.name: getattr(estimate, each.name) for each in fields(estimate)}}
    if (points := estimate.details.get('landmarks')) is not None:  # JSON has no NaN.
        rows = [row if np.isfinite(row).all() else None for row in points]
        values['details'] = {**estimate.details, 'landmarks': rows}
    return json.dumps(values | ({'proof': proof} if proof else {}), default=lambda array: array.tolist())


def model_as_text(name: str, estimate: Estimate, proof: str = '') -> str:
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
            if name == 'absolute_pose':
                lines.append(f'camera at     {_numbers(estimate.details["position"])}')
        elif name == 'panorama' and sigmas is not None:
            lines += _rotation_lines(model, sigmas[:3])
            lines.append(f'focal length  {estimate.details["focal_length"]:.1f}  +- {sigmas[3]:.2g} px')
        elif model.ndim == 1 and sigmas is not None:
            lines.append('+-' + _numbers(sigmas, '17.2g'))
    return '\n'.join([*lines, *([proof] if proof else []), _facts(estimate)])


def _pose_lines(pose: np.ndarray, scale: float, sigmas: np.ndarray | None, in_image: bool) -> list[str]:
    label, axes = ('shift, px    ', 2) if in_image else ('translation  ', 3)
    shift = '' if sigmas is None else f'  +- {_numbers(sigmas[:axes], ".2g")}'
    turn = _rotation_lines(pose[:3, :3] / scale, None if sigmas is None else sigmas[3:])
    return [f'{label} {_numbers(pose[:axes, 3])}{shift}', *turn]


def _rotation_lines(rotation: np.ndarray, sigmas: np.ndarray | None) -> list[str]:
    turn = Rotation.from_matrix(rotation)
    angle = '' if sigmas is None else f'  +- {_numbers(np.degrees(sigmas), ".2g")}'
    return [
        f'rotation, deg {_numbers(turn.as_rotvec(degrees=True))}{angle}',
        f'quaternion    {_numbers(turn.as_quat(), ".6f")}',
    ]


def graph_as_text(estimate: Estimate) -> str:
    lines = [_verdict(estimate), _facts(estimate)]
    if noise := estimate.details.get('prior_noise'):
        lines.append('prior noise: ' + ', '.join(f'{name} {value:.3g}' for name, value in noise.items()))
    if (points := estimate.details.get('landmarks')) is not None:
        lines.append(f'{np.count_nonzero(np.isfinite(points).all(axis=1))} of {len(points)} landmarks placed')
    return '\n'.join(lines)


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
