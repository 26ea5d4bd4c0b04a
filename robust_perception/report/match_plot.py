"""A picture of matches: which of them agree, and their residuals against the bound."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from robust_perception.arrays import finite_rows
from robust_perception.estimate import Estimate
from robust_perception.fitting.inputs import sigma_of, table_of
from robust_perception.io.matches.columns import ONE_VIEW, TWO_VIEWS, Matches
from robust_perception.problems.catalogue import MODELS, make_problem
from robust_perception.problems.panorama import Panorama
from robust_perception.problems.rows import RowProblem
from robust_perception.report.plots import BLUE, ORANGE

_MOST_LINES = 300
_COLOURS = [f'C{k}' for k in range(10) if k != 7]  # That one is the outliers' grey.

_View = tuple[str, Any, np.ndarray, Any]
"""A panel's title, its axes' labels, each row's place, and where its line leads."""


def match_figure(
    matches: Matches, estimate: Estimate, estimate_scale: bool = False, images: Sequence[np.ndarray] = ()
) -> Figure:
    rows = table_of(matches.model, matches.rows)
    sigma, unit = sigma_of(matches.sigma, len(rows))
    usable = finite_rows(rows) & np.isfinite(sigma) & (True if matches.weight is None else matches.weight > 0)
    rows, inliers = rows[usable], estimate.inliers[usable]
    problem = make_problem(matches.model, rows, matches.intrinsics, estimate_scale, matches.principal_point)
    model, caption = _fitted(problem, estimate), 'residuals'
    if model is None and inliers.sum() >= problem.sample_size:
        model = problem.solve(inliers / sigma[usable] ** 2)  # A refusal gives no model, only who agreed.
        caption = 'residuals of a fit to those that agree'
    elif model is None and estimate.noise_bound:  # Too few agree, as under a bound far below the noise.
        model = _fitted(problem, matches.fit(estimate_scale=estimate_scale))
        caption = 'residuals of a fit with no bound'

    figure = Figure(figsize=(15, 5.2), constrained_layout=True)
    figure.suptitle(textwrap.fill(f'{matches.model}, {estimate.status}: {estimate.reason}', 160))
    first, second, last = figure.subplots(1, 3)
    word = 'inliers' if estimate.ok else 'agreeing, but refused'
    for axes, (_, _, points, partners) in _panels((first, second), matches, rows, model, images):
        _scatter(axes, points, inliers, word)
        _lines(axes, points, partners, inliers, BLUE)
    if model is None or not estimate.noise_bound:
        last.text(0.5, 0.5, 'no candidate model, so no residuals', ha='center')
        last.set_axis_off()
    else:
        name = MODELS[matches.model].unit if matches.sigma is None else 'sigmas'
        _residuals(
            last, problem.residuals(model) / (sigma[usable] * unit), inliers, estimate.noise_bound, name
        )
        last.set_title(caption)
    last.legend(handles=[*first.get_legend_handles_labels()[0], *last.lines], loc='lower right')
    return figure


def groups_figure(matches: Matches, groups: list[Estimate], images: Sequence[np.ndarray] = ()) -> Figure:
    """Each model's inliers in a colour of their own."""
    rows = table_of(matches.model, matches.rows)
    usable = finite_rows(rows)
    masks = [each.inliers[usable] for each in groups]
    outliers = ~np.any([np.zeros(usable.sum(), bool), *masks], axis=0)
    figure = Figure(figsize=(13, 5.6), constrained_layout=True)
    figure.suptitle(f'{matches.model}: {len(groups)} model{"s" * (len(groups) != 1)} in {len(rows)} matches')
    both = figure.subplots(1, 2)
    for axes, (_, _, points, partners) in _panels(both, matches, rows[usable], None, images):
        axes.scatter(
            *points[outliers].T,
            s=6,
            color='grey',
            alpha=0.5,
            linewidths=0,
            label=f'{outliers.sum()} outliers',
        )
        for k, own in enumerate(masks):
            colour = _COLOURS[k % len(_COLOURS)]
            axes.scatter(
                *points[own].T, s=14, color=colour, linewidths=0, label=f'model {k + 1}: {own.sum()}'
            )
            _lines(axes, points, partners, own, colour)
    both[1].legend(loc='upper left', bbox_to_anchor=(1, 1))
    return figure


def _panels(
    both: Sequence[Any],
    matches: Matches,
    rows: np.ndarray,
    model: np.ndarray | None,
    images: Sequence[np.ndarray],
) -> Iterator[tuple[Any, _View]]:
    """Two labelled axes, each with its view. An image lies behind its pixels."""
    shown = list(images if matches.model in TWO_VIEWS else images[1:])
    for axes, view in zip(both, _views(matches, rows, model), strict=True):
        title, labels, _, _ = view
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        if shown:
            axes.imshow(shown.pop(0), cmap='gray', alpha=0.6)
        elif matches.model != 'linear':
            axes.set_aspect('equal', adjustable='datalim')
            axes.yaxis.set_inverted('px' in labels[1])
        yield axes, view


def _lines(
    axes: Any, points: np.ndarray, partners: np.ndarray | None, chosen: np.ndarray, colour: str
) -> None:
    if partners is not None:
        lines = np.stack([points, partners], axis=1)[chosen][:: 1 + chosen.sum() // _MOST_LINES]
        axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=0.5, alpha=0.5))


def _fitted(problem: RowProblem, estimate: Estimate) -> np.ndarray | None:
    """The model in the problem's own form. A panorama's inliers are those of its homography."""
    if estimate.model is None or not isinstance(problem, Panorama):
        return estimate.model
    return problem.model_of(estimate.details['homography'])


def _views(matches: Matches, rows: np.ndarray, model: np.ndarray | None) -> list[_View]:
    name, pixels, above = matches.model, ('x, px', 'y, px'), ('x', 'y')
    if name in TWO_VIEWS:
        return [
            ('image 1, with lines to image 2', pixels, rows[:, :2], rows[:, 2:]),
            ('image 2', pixels, rows[:, 2:], None),
        ]
    if name in ONE_VIEW:
        projected = None if model is None else matches.projected(model, rows[:, 2:])
        return [
            (
                'keypoints' + ', with lines to their projected points' * (model is not None),
                pixels,
                rows[:, :2],
                projected,
            ),
            ('points', 'XY', rows[:, 2:4], None),
        ]
    if name == 'triangulation':
        cameras = rows[:, 2:].reshape(-1, 3, 4)
        centres = -(np.linalg.pinv(cameras[:, :, :3]) @ cameras[:, :, 3:])[:, :2, 0]
        point = None if model is None else np.broadcast_to(model[:2], centres.shape)
        return [
            ('keypoints', pixels, rows[:, :2], None),
            ('cameras, with lines to the point', above, centres, point),
        ]
    if name == 'linear':
        fitted = rows[:, :-1] @ (np.full(rows.shape[1] - 1, np.nan) if model is None else model)
        return [
            ('rows', ('a1', 'b'), rows[:, [0, -1]], None),
            ('fit', ('a . x', 'b'), np.column_stack([fitted, rows[:, -1]]), None),
        ]
    return [('source points', above, rows[:, :2], None), ('target points', above, rows[:, 3:5], None)]


def _scatter(axes: Any, points: np.ndarray, inliers: np.ndarray, word: str = '') -> None:
    size = float(np.clip(4000 / (len(points) + 1), 3, 20))
    style = {'linewidths': 0, 'rasterized': True}
    axes.scatter(
        *points[~inliers].T, s=size, color=ORANGE, alpha=0.5, label=f'{(~inliers).sum()} outliers', **style
    )
    axes.scatter(*points[inliers].T, s=max(size, 10), color=BLUE, label=f'{inliers.sum()} {word}', **style)


def _residuals(axes: Any, residuals: np.ndarray, inliers: np.ndarray, bound: float, unit: str) -> None:
    """On logarithmic axes, one inlier in a hundred still shows, and so does the gap above it."""
    order = np.argsort(residuals)
    shown = np.clip(np.nan_to_num(residuals[order], nan=np.inf), bound * 1e-4, bound * 1e6)
    _scatter(axes, np.column_stack([np.arange(1, len(order) + 1), shown]), inliers[order])
    axes.axhline(bound, color='black', linestyle='--', label=f'noise bound {bound:.3g} {unit}')
    axes.set(yscale='log', xlabel='matches, by rising residual', ylabel=f'residual, {unit}'.rstrip(', '))
    axes.set_xscale('log' if inliers.mean() < 0.2 else 'linear')
