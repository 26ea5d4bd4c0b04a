"""Stand-ins for messages, as a bag reader gives them, and checks of simulated matches."""

from types import SimpleNamespace

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.matches.columns import Matches
from robust_perception.simulation.matches import simulated_matches

DATATYPES = {'i1': 1, 'u1': 2, 'i2': 3, 'u2': 4, 'i4': 5, 'u4': 6, 'f4': 7, 'f8': 8}
# REP 103: the optical frame's z is the body's x, its x the body's -y, and its y the body's -z.
BODY_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def simulated(model, seed=0, count=120):
    return simulated_matches(model, np.random.default_rng(seed), count)


def header(frame, stamp=7 * SECOND):
    return SimpleNamespace(frame_id=frame, stamp=SimpleNamespace(sec=stamp // SECOND, nanosec=stamp % SECOND))


def cloud(columns, frame='target', order='<', padding=0):
    """Each field has its column's type."""
    layout = []
    for name, values in columns.items():
        layout += [(name, order + values.dtype.str[1:]), (f'after {name}', 'u1', (padding,))]
    records = np.zeros(len(values), layout)
    fields = []
    for name, values in columns.items():
        records[name], offset = values, records.dtype.fields[name][1]
        fields.append(
            SimpleNamespace(name=name, offset=offset, datatype=DATATYPES[values.dtype.str[1:]], count=1)
        )
    shape = {'height': 1, 'width': len(records), 'point_step': records.itemsize, 'row_step': records.nbytes}
    return SimpleNamespace(
        header=header(frame), fields=fields, is_bigendian=order == '>', data=records.tobytes(), **shape
    )


def matches(model, rows, frame='target', **optional):
    return cloud(Matches(model, rows, **optional).columns(), frame)


def info(camera, frame='optical', **changes):
    fields = {'k': camera.matrix.ravel(), 'd': camera.distortion, 'p': (camera.matrix @ np.eye(3, 4)).ravel()}
    fields |= {'binning_x': 0, 'binning_y': 0, 'roi': SimpleNamespace(x_offset=0, y_offset=0)}
    fields['distortion_model'] = 'equidistant' if camera.fisheye else 'plumb_bob'
    return SimpleNamespace(header=header(frame), **fields | changes)


def through(rows, first, second=None):
    """Matches of two views, as these lenses would distort them."""
    return np.hstack([first.distorted(rows[:, :2]), (second or first).distorted(rows[:, 2:])])


def assert_separated(inliers, true):
    assert inliers[true].mean() > 0.85
    assert inliers[~true].mean() < 0.1
