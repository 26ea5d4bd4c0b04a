"""When each point of a PointCloud2 was measured. Every driver has its own field, unit and zero."""

from typing import Any

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.errors import InputError
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.messages.point_cloud2 import decode_fields

_FIELDS = 't', 'time', 'timestamp', 'timestamps', 'time_stamp', 'offset_time'
_UNITS = 1.0, 1e-3, 1e-6, 1e-9
# In seconds. Only one unit can make a sweep last this long.
_SHORTEST_SWEEP, _LONGEST_SWEEP = 0.005, 0.5
_SAMPLE = 1000


def decode_times(message: Any, points: np.ndarray) -> np.ndarray | None:
    """Seconds from the header's stamp for each of the message's points, or None if no field gives a sweep."""
    name = next((field.name for field in message.fields if field.name.lower() in _FIELDS), None)
    if name is None:
        return None
    try:
        times = decode_fields(message, [name])[:, 0]
    except InputError:
        return None
    step = 1 + len(points) // _SAMPLE
    # A missing return often has no time either.
    sample = times[::step][
        finite_rows(np.column_stack([points[::step], times[::step] * 1e-9])) & points[::step].any(axis=1)
    ]
    span = np.ptp(sample) if len(sample) else 0.0
    unit = next((each for each in _UNITS if _SHORTEST_SWEEP < span * each < _LONGEST_SWEEP), None)
    if unit is None:
        return None
    middle = unit * (sample.min() + span / 2)
    # From the stamp, from the epoch, or on a clock of the sensor's own, which leaves the stamp unplaced.
    zero = next(
        each for each in (0.0, stamp_of(message) * 1e-9, middle) if abs(middle - each) < _LONGEST_SWEEP
    )
    middle, reach = middle - zero, unit * span
    times = times * unit - zero
    return np.where(np.abs(times - middle) < reach, times, middle)
