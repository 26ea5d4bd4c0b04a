"""The settings of every solver, and those of `fit`."""

from dataclasses import dataclass

from robust_perception.settings import Settings, setting

METHOD_NAMES = (
    'auto', 'gnc_mint', 'adapt_mint', 'gnc_tls', 'gnc_gm', 'adapt_mc', 'adapt_mts', 'greedy', 'ransac',
    'levelled_bnb', 'gtm', 'ibco', 'tree_search',
)  # fmt: skip
# Beyond any residual, and small enough to square.
_LARGEST_BOUND = 1e30


@dataclass(frozen=True)
class FitSettings(Settings):
    method: str = setting('auto', 'How false matches are thrown out.', choices=METHOD_NAMES)
    noise_bound: float = setting(0.0, 'The largest error of a true match. 0 estimates it.', unit='m')
    noise_range: tuple[float, float] = setting(
        (0.0, 0.0), "Brackets an estimated noise bound. An end at 0 comes from the data's scale.", unit='m'
    )
    deadline: float = setting(0.0, 'Ends a search with its best result so far. 0 sets no limit.', unit='s')

    def bracket(self, default_low: float, default_high: float) -> tuple[float, float]:
        """The range in which to look for the noise bound. A given bound is a range of no width."""
        ends = (self.noise_bound, self.noise_bound) if self.noise_bound else self.noise_range
        low, high = (min(end, _LARGEST_BOUND) for end in ends)
        high = high or max(low, default_high)
        return low or min(high, default_low), high


@dataclass(frozen=True)
class MatchSettings(FitSettings):
    noise_bound: float = setting(
        0.0, "The largest error of a true match, in the residual's unit. 0 estimates it."
    )
    noise_range: tuple[float, float] = setting(
        (0.0, 0.0), "Brackets an estimated noise bound. An end at 0 comes from the data's scale."
    )
    estimate_scale: bool = setting(False, 'Lets the model `rigid` scale the source as well.')
    certify: bool = setting(
        False, 'Proves that the final least-squares solve is the global one, where the model can.'
    )
    start: str = setting(
        'least_squares',
        "What GNC, ADAPT and Greedy begin with: all measurements, or those near RANSAC's model.",
        choices=('least_squares', 'ransac'),
    )
    group_size: int = setting(
        0, 'How many more measurements ADAPT may reject in each step. 0 sets no limit.', high=1e9
    )
    polish: bool = setting(False, "Runs IBCO from the method's result, which never lowers the consensus.")
    tree: str = setting(
        'a_star',
        'How `tree_search` explores: by A*, or breadth first as the fixed-parameter algorithm does.',
        choices=('a_star', 'fixed_parameter'),
    )
    seed: int = setting(0, 'Seeds the random samples of `ransac` and `auto`.', high=2**31 - 1)
