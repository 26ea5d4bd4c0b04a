"""Points and lines in a window of Open3D's."""

import ctypes
import os
import time
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from matplotlib import cm, colors

from robust_perception.dependencies import open3d
from robust_perception.errors import InputError

_SIZE, _FRAME_SECONDS, _GROUND_CELLS = (1280, 800), 0.01, 100
# The camera looks down from the south.
_TOWARDS_CAMERA, _ZOOM = (0.0, -0.6, 0.8), 0.45


class Layer(NamedTuple):
    name: str
    places: np.ndarray
    """(n, 3) points, or (n, k, 3) lines through k points, all finite."""
    colour: str = ''
    """As matplotlib names it. Without one, points are shaded by their height above the ground."""


def check_viewer() -> ModuleType:
    """Open3D. Also a check, to be made before the work whose result is to be shown."""
    if not os.environ.get('DISPLAY'):
        raise InputError(
            'there is no display, as DISPLAY is not set. report.html and register --plot need none'
        )
    os.environ['XDG_SESSION_TYPE'] = 'x11'  # Open3D's OpenGL loader needs X, also on a Wayland desktop.
    library, x11 = open3d('the viewer'), ctypes.CDLL('libX11.so.6')
    # Where no display answers, Open3D draws off the screen, and waits for ever.
    x11.XOpenDisplay.restype = ctypes.c_void_p
    if not (display := x11.XOpenDisplay(None)):
        raise InputError(f'cannot open the display {os.environ["DISPLAY"]}')
    x11.XCloseDisplay(ctypes.c_void_p(display))
    return library


def show(title: str, layers: Sequence[Layer]) -> None:
    """Returns when the window is closed."""
    library, layers = check_viewer(), [each for each in layers if len(each.places)]
    window = library.visualization.Visualizer()
    if not window.create_window(title, *_SIZE):
        raise InputError(f'cannot open an OpenGL window on the display {os.environ["DISPLAY"]}')
    try:
        # OpenGL works in float32, which would round UTM coordinates to half a metre.
        centre = np.median(layers[0].places.reshape(-1, 3), axis=0)
        for layer in layers:
            window.add_geometry(_geometry(library, layer._replace(places=layer.places - centre)))
        window.get_render_option().point_size = 2
        camera = window.get_view_control()
        camera.set_front(_TOWARDS_CAMERA)
        camera.set_up((0, 0, 1))
        camera.set_zoom(_ZOOM)
        while window.poll_events():  # Open3D's own loop would not hear Ctrl-C.
            time.sleep(_FRAME_SECONDS)
    finally:
        window.destroy_window()


def _geometry(library: ModuleType, layer: Layer) -> Any:
    points = library.utility.Vector3dVector(layer.places.reshape(-1, 3))
    if layer.places.ndim == 3:
        lines = np.arange(len(points), dtype=np.int32).reshape(layer.places.shape[:2])
        ends = np.column_stack([lines[:, :-1].ravel(), lines[:, 1:].ravel()])
        geometry = library.geometry.LineSet(points, library.utility.Vector2iVector(ends))
    else:
        geometry = library.geometry.PointCloud(points)
    if layer.colour:
        return geometry.paint_uniform_color(colors.to_rgb(layer.colour))
    heights = _above_ground(layer.places)
    shades = np.interp(heights, (0, np.percentile(heights, 98)), (0.25, 0.85))
    geometry.colors = library.utility.Vector3dVector(np.ascontiguousarray(cm.Greys(shades)[:, :3]))
    return geometry


def _above_ground(points: np.ndarray) -> np.ndarray:
    """The ground is the lowest point in each cell of a grid, so that a hill does not use up the shades."""
    plan = points[:, :2] - points[:, :2].min(axis=0)
    cells = tuple((plan * (_GROUND_CELLS / (plan.max() or 1))).astype(int).T)
    ground = np.full((_GROUND_CELLS + 1, _GROUND_CELLS + 1), np.inf)
    np.minimum.at(ground, cells, points[:, 2])
    return points[:, 2] - ground[cells]
