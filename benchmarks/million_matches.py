"""The time and memory that `auto` takes for a million matches of each model, half of them false."""

import time
import tracemalloc

import numpy as np

import robust_perception as rp
from robust_perception.problems.catalogue import MODELS
from robust_perception.simulation.matches import PINHOLE, simulated_matches

_COUNT, _MOST_MEGABYTES, _MOST_MISJUDGED = 1_000_000, 1500, 0.02


def main() -> bool:
    met = True
    print('| Model | Rows misjudged | Processor seconds | Peak MB |\n' + '|---' * 4 + '|')
    for model in MODELS:
        rows, _, true = simulated_matches(model, np.random.default_rng(0), _COUNT, 0.5)
        rp.fit(model, rows[:200], intrinsics=PINHOLE.matrix)  # Loads the kernels.
        tracemalloc.start()
        started = time.process_time()
        estimate = rp.fit(model, rows, intrinsics=PINHOLE.matrix)
        seconds, megabytes = time.process_time() - started, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        misjudged = float(np.mean(estimate.inliers != true))
        met &= estimate.ok and misjudged <= _MOST_MISJUDGED and megabytes <= _MOST_MEGABYTES
        print(f'| `{model}` | {misjudged:.2%} | {seconds:.1f} | {megabytes:.0f} |', flush=True)
    return met
