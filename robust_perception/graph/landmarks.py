"""Points that are seen from the poses of a graph."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from operator import length_hint

import numpy as np

from robust_perception.graph.checks import FARTHEST, finite, places_among, shaped
from robust_perception.limits import check_count


@dataclass(frozen=True, eq=False, kw_only=True)
class Landmarks:
    """docs/graphs.md describes each field."""

    keys: Sequence[Hashable] = field(repr=False)
    """The landmarks' names."""

    edges: np.ndarray = field(repr=False)
    """(k, 2): for each observation, the place of its pose in the graph's `keys`, and of its landmark here."""

    measurements: np.ndarray = field(repr=False)
    """(k, 3): the landmark in the frame of the pose."""

    information: np.ndarray = field(repr=False)
    """(k, 3, 3), in the pose's axes. An axis of zeros was not measured. All zeros mean not stated."""

    positions: np.ndarray | None = field(default=None, repr=False)
    """(l, 3), NaN where not given. They are no first guess."""

    def __post_init__(self) -> None:
        check_count('the landmarks', len(self.keys), 'poses')
        check_count('the landmarks', length_hint(self.edges), 'edges')
        what = f'the places of a pose and of one of {len(self.keys)} landmarks'
        edges = places_among('landmarks.edges', self.edges, (FARTHEST, len(self.keys)), what)
        checked = {
            'edges': edges,
            'measurements': finite('landmarks.measurements', self.measurements, (len(edges), 3)),
            'information': shaped('landmarks.information', self.information, (len(edges), 3, 3)),
        }
        if self.positions is not None:
            checked['positions'] = shaped('landmarks.positions', self.positions, (len(self.keys), 3))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f'Landmarks({len(self.keys)} points, {len(self.edges)} observations)'
