"""What a report says, apart from how it looks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from robust_perception.settings import Settings


class Loop(NamedTuple):
    first: str
    second: str
    accepted: bool
    residual: float
    """In the unit of `Report.noise_bound`. NaN where there is none."""
    ends: np.ndarray | None
    """(2, 3), or None if it is off the map."""
    note: str = ''


class Lane(NamedTuple):
    """The scans that have one status."""

    name: str
    level: str
    """`good`, `notable`, `doubtful`, `lost` or `past`."""
    seconds: np.ndarray


class Curve(NamedTuple):
    name: str
    unit: str
    seconds: np.ndarray
    values: np.ndarray
    """From 0 up, and NaN where there is none."""
    top: float = 0.0
    """The scale reaches at least this far."""


class Timeline(NamedTuple):
    """Every time is in seconds of the bag."""

    start: float
    end: float
    lanes: list[Lane]
    curves: list[Curve]


class LostStretch(NamedTuple):
    start: float
    end: float
    scans: int
    cause: str
    ends: np.ndarray
    """(2, 3): the last position before it and the first after, or NaN where there is none."""


@dataclass(frozen=True, eq=False)
class Report:
    """Every string is plain text."""

    title: str
    ok: bool
    summary: str
    facts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    paths: dict[str, np.ndarray] = field(default_factory=dict)
    """Lines of (n, 3) positions, broken at NaN rows. The first is the result, and the others comparisons."""
    stations: dict[str, np.ndarray] = field(default_factory=dict)
    """Labelled positions."""
    loops: list[Loop] = field(default_factory=list)
    noise_bound: float | None = None
    timings: dict[str, np.ndarray] = field(default_factory=dict)
    """For each stage, the seconds of each of its runs."""
    settings: dict[str, Settings] = field(default_factory=dict)
    loops_name: str = 'loops'
    """What to call the loops, in the plural."""
    tables: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)
    """Further sections, below the map: for each heading, the columns' names and then the rows."""
    partial: bool = False
    """There is a result, but it lacks too much to be called good."""
    timeline: Timeline | None = None
    lost: list[LostStretch] = field(default_factory=list)
    chosen: dict[str, dict[str, str]] = field(default_factory=dict)
    """Under the keys of `settings`, what was used for a setting that leaves the choice open."""
    grid: tuple[np.ndarray, float, tuple[float, float]] | None = None
    """Cells of -1, 0 and 100 with row 0 at the lowest y, their size, and the lower left corner."""
