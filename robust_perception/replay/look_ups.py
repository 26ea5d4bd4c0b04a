"""Place matching beside odometry, as on a robot, but so that a replay can be repeated."""

from collections.abc import Callable
from functools import partial

from robust_perception.compiled import ahead
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.slam.map.mapper import Mapper
from robust_perception.slam.places.keyframe_selection import QueryScan
from robust_perception.slam.places.loop_proposal import LoopProposer, PlaceReport

_DURATION = SECOND


class LookUps:
    """However long one takes, it counts as lasting a second of the bag, or until the next."""

    def __init__(
        self, proposer: LoopProposer, mapper: Mapper, follow: Callable[[QueryScan, PlaceReport], None]
    ) -> None:
        self._proposer, self._mapper, self._follow = proposer, mapper, follow
        self._running: tuple[QueryScan, Callable[[], PlaceReport]] | None = None
        self._stamp = self._begun = 0
        self._for_mapper: list[Callable[[Mapper], object]] = []

    def advance(self, stamp: int) -> None:
        """Before each measurement. One from earlier may start a new run, which must not get the loops."""
        self._stamp = stamp
        if not self._begun < stamp <= self._begun + _DURATION:
            self.finish()

    def begin(self, query: QueryScan) -> None:
        self.finish()
        self._running, self._begun = (query, ahead(partial(self._proposer.process, query))), self._stamp

    def on_mapper(self, job: Callable[[Mapper], object]) -> None:
        """The mapper tells the proposer of verdicts, so it waits its turn."""
        self._for_mapper.append(job)
        if not self._running:
            self.finish()

    def finish(self) -> None:
        if self._running:
            (query, result), self._running = self._running, None
            self._follow(query, result())
        while self._for_mapper:
            self._for_mapper.pop(0)(self._mapper)
