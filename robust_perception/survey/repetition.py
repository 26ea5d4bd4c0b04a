"""Sites that repeat themselves, as terraces, aisles and rows of offices do.

There, two scans from different repeats fit better than two true neighbours, and every other pair agrees
with them. Only the small things that differ between repeats speak against such a pose.
"""

import numpy as np

from robust_perception.scans.evidence import weigh
from robust_perception.scans.refinement import converge
from robust_perception.scans.repeats import slid_poses
from robust_perception.scans.scan import Scan
from robust_perception.scans.verification import same_pose
from robust_perception.survey.stations import Station

TWIN_OVERLAP = 0.8
"""Two scans that share this much are from one spot, or from the same spot of two rooms."""

# Slid along itself, a scan of a terrace keeps 6 to 20 % overlap. Most others keep less, or conflict by half.
_LEAST_SLID_OVERLAP, _MOST_SLID_CONFLICT = 0.05, 0.2
# Clutter often hides the repeat from a scan, so if this share of them show it, all are taken to.
_MANY = 0.25
# Where the scene repeats, a pair is allowed this share of the usual conflict, and this much overlap.
_STRICTNESS, _MOST_OVERLAP = 0.1, 0.6


class Repetition:
    def __init__(self, stations: list[Station], max_conflict: float) -> None:
        self._stations, self._allowed_conflict = stations, _STRICTNESS * max_conflict
        self.repeats = np.array([_fits_itself_slid(station.scan) for station in stations], bool)
        """For each scan, whether its place is one of several that look alike."""
        self._generalise()

    def learn_from(self, ends: tuple[int, int], overlap: float, conflict: float) -> bool:
        """Twins that differ in their details show two rooms that look alike. True if that is news."""
        news = (
            overlap >= TWIN_OVERLAP
            and conflict > self._allowed_conflict
            and not self.repeats[list(ends)].all()
        )
        self.repeats[list(ends)] |= news
        self._generalise()
        return news

    def leniency(self, ends: tuple[int, int]) -> float:
        """The factor on every limit on these scans' conflict."""
        return _STRICTNESS if self.repeats[list(ends)].all() else 1.0

    def doubt(self, ends: tuple[int, int], overlap: float, conflict: float) -> str | None:
        """Why the pose that a search found may join two different places."""
        if not self.repeats[list(ends)].all():
            return None
        if not any(self._stations[end].shows_empty_space for end in ends):
            why = "only scans in their scanners' own frames show the empty space that tells the repeats apart"
        elif conflict > self._allowed_conflict:
            why = f'{conflict:.1%} of the surfaces stand where the other scan saw empty space'
            why += f', and between repeats {_STRICTNESS:.2g} of max_conflict is allowed'
        elif overlap > _MOST_OVERLAP:
            why = f'they overlap by {overlap:.0%}, as scans from the same spot of two repeats would'
        else:
            return None
        return f'the scene repeats itself, and the best pose may join the wrong repeats: {why}'

    def _generalise(self) -> None:
        if self.repeats.sum() >= max(2, _MANY * len(self.repeats)):
            self.repeats[:] = True


def _fits_itself_slid(scan: Scan) -> bool:
    surface, still = scan.surface, np.eye(4)
    return any(
        slid.overlap >= _LEAST_SLID_OVERLAP
        and slid.conflict <= _MOST_SLID_CONFLICT
        and not same_pose(scan, slid.pose, still)
        for slid in weigh(scan, scan, converge(surface, surface, slid_poses(surface, surface, still)))
    )
