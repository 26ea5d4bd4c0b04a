"""How a hunt for wrong answers is drawn, scored and reported. The same for scans, graphs and matches."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FAR = 10.0
"""An error of more than this many of the stated deviations is far more than the covariance allows."""
_MOST_WRONG = 1e-3
_VERDICTS = ('right', 'loose', 'refused', 'wrong')


class Outcome(NamedTuple):
    kind: str
    """The row of the table."""
    verdict: str
    note: str
    """What was drawn and what came back, for a reader who follows up a wrong answer."""


def verdict_of(ok: bool, solved: bool, deviations: float) -> str:
    """`solved` is the hunt's own tolerance. An answer outside it is `loose` if its covariance says so."""
    if not ok:
        return 'refused'
    return 'right' if solved else 'loose' if deviations <= FAR else 'wrong'


def hunt(trial: Callable[[np.random.Generator], Outcome], seed: int, trials: int) -> bool:
    """Trial `number` draws from `default_rng([seed, number])`, so any one can be run again alone."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    started = time.perf_counter()
    for number in range(trials):
        outcome = trial(np.random.default_rng([seed, number]))
        counts[outcome.kind][outcome.verdict] += 1
        if outcome.verdict == 'wrong':
            print(f'Wrong in trial {number}, {outcome.kind}: {outcome.note}', flush=True)
    total = sum(counts.values(), Counter[str]())
    print('\n| Input | Trials | Right | Off, within the covariance | Refused | Wrong |\n' + '|---' * 6 + '|')
    for kind, row in [*sorted(counts.items()), ('All', total)]:
        print(f'| {kind} | {row.total():,} | ' + ' | '.join(f'{row[each]:,}' for each in _VERDICTS) + ' |')
    print(f'\nSeed {seed}, {time.perf_counter() - started:.0f} s.')
    return total['wrong'] <= _MOST_WRONG * (total.total() - total['refused'])
