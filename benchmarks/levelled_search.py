"""The time to certify 20,000 levelled matches, 99.5 % of them wrong, against one `pdist` of their points."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.spatial.distance import pdist

import robust_perception as rp
from benchmarks.matches import Generated, generate

_COUNT, _OUTLIERS = 20_000, 0.995
_NOISE_BOUND = 0.1
_RUNS = 3
# Length, width and height in metres.
_SCENES = {
    'cube': (100, 100, 100),
    'town': (100, 100, 10),
    'street': (200, 20, 10),
    'hall': (40, 40, 4),
    'flat': (100, 100, 1),
    'plane': (100, 100, 0),
}


def _matches(count: int, extent: tuple[float, float, float]) -> Generated:
    return generate(0, count, _OUTLIERS, _NOISE_BOUND / 4, model='levelled', extent=extent)


def _fastest(call: Callable[[], Any]) -> float:
    """The best of several runs, because the first touch of pdist's 1.6 GB can cost more than its work."""
    times = []
    for _ in range(_RUNS):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def main() -> bool:
    reference = _fastest(partial(pdist, _matches(_COUNT, _SCENES['cube']).rows[:, :3]))
    print(f'{_COUNT:,} matches, {_OUTLIERS:.1%} wrong, bound {_NOISE_BOUND} m. pdist: {reference:.2f} s.\n')
    print('| Scene | Size, m | Certified and right | Inliers | Seconds | Ratio to pdist |')
    print('|---|---|---|---|---|---|')
    met = True
    for name, extent in _SCENES.items():
        matches = _matches(_COUNT, extent)
        search = partial(rp.fit, 'levelled', matches.rows, 'levelled_bnb', _NOISE_BOUND, deadline=30)
        found = search()
        right = (
            found.certified and found.model is not None and matches.displacement(found.model) < _NOISE_BOUND
        )
        seconds = _fastest(search)
        met &= right and seconds < reference
        print(
            f'| {name} | {" x ".join(map(str, extent))} | {"yes" if right else "no"} | {found.inliers.sum()} '
            f'| {seconds:.2f} | {seconds / reference:.2f} |'
        )
    return met
