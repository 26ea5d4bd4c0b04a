"""The settings of `optimize_graph`."""

from dataclasses import dataclass

from robust_perception.fitting.applicability import methods_for
from robust_perception.fitting.settings import FitSettings
from robust_perception.settings import setting

METHOD_NAMES = tuple(name for name in methods_for(None) if name != 'ransac')


@dataclass(frozen=True)
class GraphSettings(FitSettings):
    method: str = setting('auto', 'How false loop closures are thrown out.', choices=METHOD_NAMES)
    noise_bound: float = setting(
        0.0, 'The largest error of a true edge, in its stated standard deviations. 0 estimates it.'
    )
    noise_range: tuple[float, float] = setting(
        (0.0, 0.0), 'Brackets an estimated noise bound. An end at 0 comes from the data.'
    )
    trust_odometry: bool = setting(True, 'Never reject an odometry edge.')


@dataclass(frozen=True)
class OptimizeSettings(GraphSettings):
    """With those that only a single solve takes, and the node does not."""

    certify: bool = setting(False, 'Checks that the map is in the basin of a proven global optimum.')
