"""The map as an SVG that zooms: the cloud is an image, and everything over it stays sharp."""

import io

import numpy as np
from PIL import Image

from robust_perception.report.contents import Report
from robust_perception.report.markup import data_uri, text
from robust_perception.report.plan import LOST, PALETTE, STATION, MapPlan, plan_of

# Positions are written as whole numbers, with this many along the longer side.
_UNITS = 50_000
_MOST_VERTICES = 30_000
_MOST_CELLS = 3000
# Unknown, free and occupied. The cloud shows through the free cells.
_GRID_COLOURS, _GRID_ALPHAS, _GRID = (
    bytes([0, 0, 0, 150, 170, 160, 255, 240, 190]),
    bytes([0, 70, 255]),
    '#fff0be',
)


def map_view(report: Report) -> str:
    plan = plan_of(report)
    if plan is None:
        return '<p class="quiet">There is no map.</p>'
    width, height = _in_units(plan, np.array([plan.size[0], 0.0]))
    layers = [(line.name, line.colour, _path(plan, line.points)) for line in plan.paths]
    if report.loops:
        for loops, opacity in ((plan.accepted, 0.8), (plan.rejected, plan.rejected_opacity)):
            layers.append((loops.name, loops.colour, _loops(plan, loops.points, opacity)))
    if report.grid and report.grid[0].size:
        layers.append(('occupancy grid', _GRID, _grid(plan, *report.grid)))
    on_top = len(layers)
    if report.lost:
        layers.append((f'lost stretches: {len(report.lost):,}', LOST, _lost(plan, report)))
    if plan.stations:
        layers.append(('scans', STATION, _stations(plan)))
    legend = ''.join(
        f'<label><input type="checkbox" checked data-layer="layer{index}">'
        f'<i style="background:{colour}"></i>{text(name)}</label>'
        for index, (name, colour, _) in enumerate(layers)
    )
    groups = [
        f'<g id="layer{index}" color="{colour}" class="{"result" if index == 0 < len(plan.paths) else ""}">'
        f'{body}</g>\n'
        for index, (_, colour, body) in enumerate(layers)
    ]
    # The first layers are drawn on top, and only the losses and the labels above those.
    groups = groups[on_top:][::-1] + groups[:on_top]
    return (
        f'<div class="map"><svg id="map" role="img" aria-label="The map from above" '
        f'viewBox="0 0 {width:.0f} {height:.0f}" style="aspect-ratio:{width:.0f}/{height:.0f}" '
        f'data-unit="{plan.size.max() / _UNITS:.9g}" data-left="{plan.corner[0]:.4f}" '
        f'data-top="{plan.corner[1] + plan.size[1]:.4f}">\n'
        f'<image width="{width:.0f}" height="{height:.0f}" preserveAspectRatio="none" href="{_png(plan)}"/>\n'
        f'{"".join(reversed(groups))}</svg>\n'
        '<div class="tools"><button data-zoom="0.5" aria-label="Zoom in">+</button>'
        '<button data-zoom="2" aria-label="Zoom out">&minus;</button>'
        '<button data-zoom="1e9">Fit</button></div>'
        '<div id="scale"></div><div id="place"></div></div>\n'
        f'<div class="legend">{legend}</div>\n'
        '<p class="quiet">From above, with x to the right. Brighter means taller. '
        'Drag to move; double-click, or scroll with Ctrl held, to zoom.'
        f'{" Crowded names appear as you zoom in." * bool(plan.stations)}</p>'
    )


def _png(plan: MapPlan) -> str:
    image, file = Image.fromarray(np.ascontiguousarray(plan.shades)), io.BytesIO()
    image.putpalette(PALETTE.tobytes())
    image.save(file, 'png', bits=4)
    return data_uri('image/png', file.getvalue())


def _grid(plan: MapPlan, cells: np.ndarray, resolution: float, origin: tuple[float, float]) -> str:
    """Where cells share a pixel, an occupied one wins, so that no wall is lost."""
    step = -(-max(cells.shape) // _MOST_CELLS)
    for axis in 0, 1:
        cells = np.maximum.reduceat(cells, np.arange(0, cells.shape[axis], step), axis)
    image, file = Image.fromarray(((cells >= 0).astype(np.uint8) + (cells >= 50))[::-1].copy()), io.BytesIO()
    image.putpalette(_GRID_COLOURS)
    image.save(file, 'png', bits=2, transparency=_GRID_ALPHAS)
    uri = data_uri('image/png', file.getvalue())
    size = step * resolution * np.array(cells.shape[::-1])
    (left, bottom), (right, top) = _in_units(plan, np.array([origin, origin + size]) - plan.corner)
    return (
        f'<image class="grid" x="{left:.0f}" y="{top:.0f}" width="{right - left:.0f}" '
        f'height="{bottom - top:.0f}" preserveAspectRatio="none" href="{uri}"/>'
    )


def _lost(plan: MapPlan, report: Report) -> str:
    """One that has a pose on one side only is a dot there."""
    ends = np.array([each.ends[:, :2] for each in report.lost]) - plan.corner
    ends = np.where(np.isnan(ends), ends[:, ::-1], ends)
    ends = ends[~np.isnan(ends).any(axis=(1, 2))]
    # Of those that would cover each other, one is drawn.
    distinct = np.unique(_in_units(plan, ends).reshape(-1, 4) // 25, axis=0, return_index=True)[1]
    return f'<g class="lost">{_loops(plan, ends[distinct], 1.0)}</g>'


def _in_units(plan: MapPlan, points: np.ndarray) -> np.ndarray:
    """SVG's y points down."""
    return np.round((points * (1, -1) + (0, plan.size[1])) * (_UNITS / plan.size.max()))


def _path(plan: MapPlan, points: np.ndarray) -> str:
    rows = np.flatnonzero(~np.isnan(points[:, 0]))
    starts, stops = np.diff(rows, prepend=-2) > 1, np.diff(rows, append=len(points) + 1) > 1
    kept = starts | stops | (np.arange(len(rows)) % (1 + len(rows) // _MOST_VERTICES) == 0)
    vertices = zip(starts[kept].tolist(), _in_units(plan, points[rows[kept]]).tolist(), strict=True)
    # `h0` makes a lone position a dot.
    steps = (f'M{x:.0f} {y:.0f}h0' if start else f'L{x:.0f} {y:.0f}' for start, (x, y) in vertices)
    return f'<path d="{"".join(steps)}"/>'


def _loops(plan: MapPlan, ends: np.ndarray, opacity: float) -> str:
    """A true loop is often shorter than a pixel, so its ends are marked too."""
    ends = _in_units(plan, ends).astype(int)
    lines = ''.join(f'M{a} {b}L{c} {d}' for a, b, c, d in ends.reshape(-1, 4).tolist())
    coarse = np.unique(ends.reshape(-1, 2) // 25, axis=0, return_index=True)[1] if len(ends) else np.arange(0)
    dots = ''.join(f'M{x} {y}h0' for x, y in ends.reshape(-1, 2)[coarse].tolist())
    return f'<g opacity="{opacity:.2f}"><path class="loops" d="{lines}"/><path class="ends" d="{dots}"/></g>'


def _stations(plan: MapPlan) -> str:
    places = {name: _in_units(plan, at) for name, at in plan.stations.items()}
    dots = ''.join(f'M{x:.0f} {y:.0f}h0' for x, y in places.values())
    labels = ''.join(
        f'<g transform="translate({x:.0f} {y:.0f})"><text x="8" y="-6">{text(name)}</text></g>'
        for name, (x, y) in places.items()
    )
    return f'<path class="stations" d="{dots}"/>{labels}'
