"""What a survey found, in the user's names, frames and units."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.survey.sources import ScanSource


class Placed(NamedTuple):
    source: ScanSource
    pose: np.ndarray
    """Maps the scan into the survey's first."""
    position: np.ndarray
    """Of its scanner, or of its middle if its frame's origin is far away."""
    support: int
    """How many accepted pairs it is in."""


class Unplaced(NamedTuple):
    source: ScanSource
    reason: str


class PairVerdict(NamedTuple):
    first: str
    second: str
    accepted: bool
    residual: float
    """NaN unless both scans are placed."""
    overlap: float
    note: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    placed: list[Placed] = field(default_factory=list)
    """In the order given. Empty unless at least two belong together."""
    unplaced: list[Unplaced]
    pairs: list[PairVerdict]
    graph: PoseGraph | None = None
    """The placed scans, in their order, and the accepted pairs."""
    cloud: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    voxel: float
    noise_bound: float | None = None
    searches: int
    reused: int
    """How many of the searches an earlier run had made."""
    warnings: list[str]
    timings: dict[str, list[float]]

    @property
    def ok(self) -> bool:
        return bool(self.placed)

    @property
    def summary(self) -> str:
        total = len(self.placed) + len(self.unplaced)
        if not self.ok:
            return f'no two of the {total} scans could be placed together'
        return f'{len(self.placed)} of {total} scans placed, in the frame of {self.placed[0].source.name}'
