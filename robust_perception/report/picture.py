"""A report's map as a picture file."""

import os
import warnings
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from robust_perception.io.files import FilePath
from robust_perception.report.console import printable
from robust_perception.report.contents import Report
from robust_perception.report.plan import BACKGROUND, PALETTE, STATION, MapPlan, plan_of
from robust_perception.report.plots import save_figure

_WIDTH, _MOST_HEIGHT, _FOOTER = 12.0, 8.0, 0.6  # Inches.
_INK = '#dbe7f3'


def save_map_picture(path: FilePath, report: Report) -> None:
    """The map, paths and loops from above. The extension chooses the format."""
    plan = plan_of(report)
    height = 2.0 if plan is None else min(_WIDTH * plan.size[1] / plan.size[0], _MOST_HEIGHT)
    figure = Figure(figsize=(_WIDTH, height + _FOOTER), facecolor=BACKGROUND)
    if plan is None:
        figure.text(0.5, 0.5, 'There is no map.', color=_INK, ha='center')
    else:
        footer = _FOOTER / (height + _FOOTER)
        axes = figure.add_axes((0, footer, 1, 1 - footer))
        _draw_cloud(axes, plan, _WIDTH / height)
        keys = _draw_paths(axes, plan) + _draw_loops(axes, plan)
        _draw_stations(axes, plan)
        if keys:  # Labels given this way may start with an underscore.
            handles, labels = [key for key, _ in keys], [_literal(label) for _, label in keys]
            style: dict[str, Any] = {'ncol': 4, 'frameon': False, 'labelcolor': _INK, 'fontsize': 12}
            figure.legend(handles, labels, loc='center', bbox_to_anchor=(0.5, footer / 2), **style)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Glyph')  # A name in a script that the font lacks.
        save_figure(figure, os.fspath(path))


def _literal(words: str) -> str:
    """matplotlib would read what stands between dollar signs as a formula."""
    return printable(words).replace('$', r'\$')


def _draw_cloud(axes: Any, plan: MapPlan, aspect: float) -> None:
    (width, height), middle = plan.size, plan.size[0] / 2
    axes.imshow(PALETTE[plan.shades], extent=(0, width, 0, height), interpolation='hanning')
    axes.set(xlim=(middle - aspect * height / 2, middle + aspect * height / 2), ylim=(0, height))
    axes.set_axis_off()
    power = 10 ** np.floor(np.log10(width / 6))
    length = max(step * power for step in (1, 2, 5) if step * power <= 1.001 * width / 6)
    left, bottom = middle - 0.47 * aspect * height, 0.03 * height
    axes.plot([left, left + length], [bottom, bottom], color=_INK, linewidth=2)
    axes.text(left + length / 2, 1.4 * bottom, f'{length:g} m', color=_INK, ha='center', fontsize=11)


def _draw_paths(axes: Any, plan: MapPlan) -> list[tuple[Any, str]]:
    keys = []
    for index, line in enumerate(plan.paths):
        style = {'linewidth': 1.3, 'zorder': 4, 'linestyle': (0, (4, 2))} if index else {'lw': 2, 'zorder': 5}
        keys.append((axes.plot(*line.points.T, color=line.colour, **style)[0], line.name))
    return keys


def _draw_loops(axes: Any, plan: MapPlan) -> list[tuple[Any, str]]:
    keys = []
    kinds = (plan.accepted, 0.9, 3), (plan.rejected, plan.rejected_opacity, 2)
    for (label, colour, ends), opacity, order in kinds:
        if len(ends):
            style: dict[str, Any] = {'color': colour, 'alpha': opacity, 'zorder': order}
            axes.add_collection(LineCollection(list(ends), linewidth=1, **style), autolim=False)
            axes.plot(*ends.reshape(-1, 2).T, 'o', markersize=6, markeredgewidth=0, **style)
            keys.append((axes.plot([], [], 'o-', color=colour, linewidth=1)[0], label))
    return keys


def _draw_stations(axes: Any, plan: MapPlan) -> None:
    style = {'color': 'white', 'zorder': 7, 'path_effects': [withStroke(linewidth=3, foreground=BACKGROUND)]}
    for name, at in plan.stations.items():
        axes.plot(*at, 'o', color=STATION, markersize=7, zorder=6)
        axes.annotate(_literal(name), tuple(at), (6, 5), textcoords='offset points', **style)
