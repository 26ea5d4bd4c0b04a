"""The breakdown rate and time of every method on the papers' set-ups, beside the papers' figures.

`python -m benchmarks.breakdown [SETUP...]` runs some of the set-ups alone.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import breakdown_trials as trials
from benchmarks.breakdown_trials import Trial
from benchmarks.data import data_folder
from robust_perception import Estimate

_PAPER_METHODS = ('gnc_mint', 'adapt_mint', 'gnc_tls', 'gnc_gm', 'adapt_mc', 'adapt_mts', 'greedy', 'ransac')
_PERCENTS = range(0, 100, 10)


class Setup(NamedTuple):
    trial: Callable[[Path, int, float], Trial]
    percents: tuple[int | None, ...] = (None,) * len(_PAPER_METHODS)
    """The share of outliers that each of _PAPER_METHODS survives in the papers, if they say."""
    seconds: tuple[float | None, ...] = (None,) * len(_PAPER_METHODS)
    most_seconds: float = np.inf
    is_graph: bool = False
    timed_up_to: int = 90
    """Where a target names a rate, methods that hold more are not timed beyond it."""


# Table I of Antonante et al.; its text for RANSAC; Yang et al. for GNC-GM; Tzoumas et al. for the bunny and
# two views. Where two papers differ, the higher figure. "Breaks at 90 %" is read as holding 80 %.
SETUPS = {
    'bunny': Setup(trials.bunny, (None, None, 80, 80, 90, 90, None, 70)),
    'mesh': Setup(
        trials.mesh,
        (80, 80, 80, 80, 80, 80, 80, 40),
        (10.68, 12.36, 5.12, None, 14.42, 14.39, 13.71, None),
        most_seconds=0.05,
        timed_up_to=80,
    ),
    'shape': Setup(
        trials.shape, (80, 80, 80, 70, 80, 80, 80, 80), (0.06, 0.25, 0.03, None, 0.22, 0.23, 0.15, None)
    ),
    'two_views': Setup(trials.two_views, (None, None, None, None, 50, 50, None, 40)),
    'graph_2d': Setup(
        trials.csail,
        (80, 60, 90, None, 80, 80, 60, None),
        (2.17, 5.61, 1.41, None, 5.04, 4.92, 5.04, None),
        is_graph=True,
    ),
    # The paper's times are for a graph six times as large, so they are left out.
    'graph_3d': Setup(trials.sphere, (90, 90, 90, None, 60, 40, 60, None), is_graph=True),
    # Harder variants, for which the papers give no figure.
    'bunny_far': Setup(partial(trials.bunny, box_moves=False)),
    'mesh_bunny': Setup(partial(trials.mesh, file='stanford-bunny.obj'), timed_up_to=80),
    'mesh_fandisk': Setup(partial(trials.mesh, file='fandisk.obj'), timed_up_to=80),
}


class Measurement:
    """One method on one set-up."""

    def __init__(self, method: str, trial: Callable[[int, float], Trial], is_graph: bool) -> None:
        self._method, self._trial, self._trial_count = method, trial, 5 if is_graph else 11
        self._seconds: dict[int, float] = {}
        self.runs = self.wrong = 0
        if is_graph:  # A trial takes seconds, so a rate that holds is checked only at half of it too.
            held = (p for p in reversed(_PERCENTS) if self._holds(p) and self._holds(p // 20 * 10))
            self.percent = next(held, -1)
        else:
            self._run(trial(0, 0.5))  # Loads the compiled kernels.
            self.percent = max(takewhile(self._holds, _PERCENTS), default=-1)

    def seconds(self, up_to: int) -> tuple[float, float]:
        """The medians at the rates that hold, up to this one: averaged as in the papers, and the slowest."""
        medians = [each for percent, each in self._seconds.items() if percent <= up_to] or [np.inf]
        return float(np.mean(medians)), max(medians)

    def _holds(self, percent: int) -> bool:
        """Whether the median trial is ok and right. Trials end once a majority has decided it."""
        solved, seconds = 0, []
        while max(solved, len(seconds) - solved) <= self._trial_count // 2:
            trial = self._trial(len(seconds), percent / 100)
            estimate = self._run(trial)
            right = estimate.ok and trial.is_right(estimate.model)
            seconds.append(estimate.seconds)
            solved, self.wrong, self.runs = (
                solved + right,
                self.wrong + (estimate.ok and not right),
                self.runs + 1,
            )
        if holds := solved > self._trial_count // 2:
            self._seconds[percent] = float(np.median(seconds))
        return holds

    def _run(self, trial: Trial) -> Estimate:
        if self._method == 'auto':
            return trial.solve()
        if self._method.endswith('_mint'):
            return trial.solve(method=self._method, noise_range=trial.noise_range)
        return trial.solve(method=self._method, noise_bound=trial.noise_bound)


def main(names: list[str] | None = None) -> bool:
    if (data := data_folder()) is None:
        return True
    print(
        '| Set-up | Method | Holds | Paper | Time, ms | Slowest rate, ms | Paper, ms | Wrong but ok | Met |'
    )
    print('|---' * 9 + '|')
    return all([_measure(data, name) for name in names or SETUPS])  # noqa: C419 (every set-up runs)


def _measure(data: Path, name: str) -> bool:
    setup, all_met = SETUPS[name], True
    trial = cache(partial(setup.trial, data))
    papers = list(zip(_PAPER_METHODS, setup.percents, setup.seconds, strict=True))
    # `auto` has to match the most robust of the papers' methods.
    for method, percent, seconds in [
        ('auto', max(filter(None, setup.percents), default=None), None),
        *papers,
    ]:
        if method == 'ransac' and setup.is_graph:
            continue
        found = Measurement(method, trial, setup.is_graph)
        mean, slowest = found.seconds(setup.timed_up_to)
        met = found.percent >= (percent or 0) and mean <= min(seconds or np.inf, setup.most_seconds)
        all_met &= met
        cells = [name, f'`{method}`', _share(found.percent), _share(percent)]
        cells += [f'{1e3 * each:,.0f}' if each else '-' for each in (mean, slowest, seconds)]
        cells += [f'{found.wrong} of {found.runs}', 'yes' if met else 'no']
        print(f'| {" | ".join(cells)} |', flush=True)
    return all_met


def _share(percent: int | None) -> str:
    return '-' if percent is None else 'none' if percent < 0 else f'{percent} %'


if __name__ == '__main__':
    if unknown := set(sys.argv[1:]) - set(SETUPS):
        sys.exit(f'no set-up is named {", ".join(sorted(unknown))}; there are {", ".join(SETUPS)}')
    sys.exit(0 if main(sys.argv[1:]) else 1)
