"""Pictures of results, drawn without a display."""

import io
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from robust_perception.errors import InputError
from robust_perception.estimate import Estimate
from robust_perception.geometry.poses import transform
from robust_perception.io.files import write_atomically
from robust_perception.scans.preparation import usable_points

BLUE, ORANGE = '#2166ac', '#e66101'
_MOST_POINTS = 60_000


def picture_format(path: str) -> str:
    """Also a check, to be made before the work whose result is to be drawn."""
    extension = Path(path).suffix.lower().lstrip('.')
    if extension not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(
            f'cannot write {path}: its extension is no picture format, such as .png, .pdf or .svg'
        )
    if not Path(path).parent.is_dir():
        raise InputError(f'cannot write {path}: there is no folder {Path(path).parent}')
    return extension


def plot_registration(path: str, source: np.ndarray, target: np.ndarray, estimate: Estimate) -> None:
    source, target = source[usable_points(source)], target[usable_points(target)]
    panels = {'as given': source}
    if estimate.model is not None:
        panels['registered'] = transform(estimate.model, source)
    figure = Figure(figsize=(6.5 * len(panels), 6.5), constrained_layout=True)
    figure.suptitle(textwrap.fill(f'{estimate.status}: {estimate.reason}', 70 * len(panels)))
    for index, (title, points) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), index, title=title, xlabel='x', ylabel='y')
        _from_above(axes, target, color=BLUE, label='target')
        _from_above(axes, points, color=ORANGE, label='source')
        axes.legend(markerscale=12, loc='upper right')
    save_figure(figure, path)


def plot_drive(
    path: str, cloud: np.ndarray, truth: np.ndarray, found: np.ndarray, searched: np.ndarray
) -> None:
    """The scans where the node put them, with its positions beside the true ones."""
    figure = Figure(figsize=(8, 7), constrained_layout=True)
    axes = figure.add_subplot(title='Simulated scans, placed by the node', xlabel='x, m', ylabel='y, m')
    cloud = cloud[:: 1 + len(cloud) // _MOST_POINTS]
    _from_above(axes, cloud, c=cloud[:, 2], cmap='viridis')
    axes.plot(*truth[:, :2].T, 'o', color='black', markerfacecolor='none', label='truth')
    axes.plot(*found[:, :2].T, '.', color=ORANGE, label='published pose')
    axes.plot(*found[searched, :2].T, '*', color='crimson', markersize=15, label='found with no guess')
    axes.legend(loc='upper right')
    save_figure(figure, path)


def _from_above(axes: Any, points: np.ndarray, **style: Any) -> None:
    points = points[:: 1 + (len(points) - 1) // _MOST_POINTS or 1]
    axes.scatter(points[:, 0], points[:, 1], s=1, linewidths=0, rasterized=True, **style)
    axes.set_aspect('equal', adjustable='datalim')


def save_figure(figure: Figure, path: str) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=picture_format(path), dpi=110)
    write_atomically(path, picture.getvalue())
