"""Matches as points and lines in space, for RViz."""

from typing import NamedTuple

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.geometry.poses import transform
from robust_perception.io.matches.columns import ONE_CAMERA_A_VIEW, TWO_VIEWS, Matches
from robust_perception.keypoints.report import MatchReport
from robust_perception.problems.rows import spread

_MOST_POINTS = 20_000
_NONE = np.empty((0, 3))


class MatchDrawing(NamedTuple):
    """Points are offsets from `centre`, so that they survive RViz's float32."""

    text: str
    centre: np.ndarray = np.zeros(3)
    size: float = 1.0
    inliers: np.ndarray = _NONE
    outliers: np.ndarray = _NONE
    ends: np.ndarray = _NONE
    """Two for each inlier's line."""


def drawing_of(report: MatchReport) -> MatchDrawing:
    matches, estimate = report.solved, report.estimate
    if matches is None or estimate is None:
        return MatchDrawing(report.status)
    model = estimate.model if report.status == 'ok' else None
    inliers = np.any([each.inliers for each in report.groups or [estimate]], axis=0) & (model is not None)
    text = report.status if model is None else f'{matches.model}: {inliers.sum()} of {len(inliers)}'
    text += '\nno metric scale' if report.pose and not report.pose.metric else ''
    if matches.model == 'triangulation' and model is not None:
        return MatchDrawing(text, model, inliers=np.zeros((1, 3)))
    usable = finite_rows(matches.rows)
    if matches.model in ('triangulation', 'linear') or not usable.any():
        return MatchDrawing(text)

    rows, inliers = matches.rows[usable], inliers[usable]
    starts, ends = _starts_and_ends(matches, rows, model)
    for group in report.groups[1:]:
        own = group.inliers[usable]
        starts[own] = _starts_and_ends(matches, rows, group.model)[0][own]
    centre = np.median(ends, axis=0)
    true, false = (np.flatnonzero(each)[:: 1 + each.sum() // _MOST_POINTS] for each in (inliers, ~inliers))
    lines = np.stack([starts[true], ends[true]], axis=1).reshape(-1, 3)
    size = spread(ends) or 1.0
    return MatchDrawing(text, centre, size, ends[true] - centre, ends[false] - centre, lines - centre)


def _starts_and_ends(matches: Matches, rows: np.ndarray, model: np.ndarray | None) -> list[np.ndarray]:
    if matches.model in ONE_CAMERA_A_VIEW:
        return _on_image_plane(matches, rows, model)
    return [rows[:, :3] if model is None else transform(model, rows[:, :3]), rows[:, 3:6]]


def _on_image_plane(matches: Matches, rows: np.ndarray, model: np.ndarray | None) -> list[np.ndarray]:
    """The two pixels of each match, on the optical frame's plane z = 1."""
    if matches.model in TWO_VIEWS:
        pixels = [rows[:, :2], rows[:, 2:]]
    else:
        pixels = [rows[:, :2] if model is None else matches.projected(model, rows[:, 2:]), rows[:, :2]]
    if matches.cameras:
        rays = [matches.cameras[1].rays(each) for each in pixels]
    else:
        rays = [(each - np.median(pixels[1], axis=0)) / (3 * spread(pixels[1]) or 1.0) for each in pixels]
    return [np.column_stack([each, np.ones(len(each))]) for each in rays]
