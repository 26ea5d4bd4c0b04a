"""Refusing a graph that would not fit in memory, before the system kills the process for it."""

import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from robust_perception.comparison import told_apart
from robust_perception.errors import InputError
from robust_perception.graph.linear.ordering import Pattern
from robust_perception.limits import limit_on

# What a solve takes without its factor, by the size of a block: measured, and rounded up.
_BYTES_A_POSE, _BYTES_AN_EDGE = {3: 2000, 6: 3500}, {3: 1000, 6: 2200}
_CONTAINER_LIMITS = Path('/sys/fs/cgroup/memory.max'), Path('/sys/fs/cgroup/memory/memory.limit_in_bytes')
_INDEX_BYTES = 12


@cache
def usable_memory() -> int:
    """The bytes that the machine, the container and `ulimit -v` all allow."""
    limits = [os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE')]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No container, or no limit.
            limits.append(int(path.read_text()))
    return min(each for each in limits if each > 0)


def room_for_factor(poses: int, edges: int, size: int) -> int:
    """The bytes that the rest of a solve leaves. Raises InputError if there are none."""
    needed, usable = poses * _BYTES_A_POSE[size] + edges * _BYTES_AN_EDGE[size], usable_memory()
    if needed > usable:
        wanted, granted = told_apart(needed / 1e9, usable / 1e9, 1, 'f')
        raise InputError(
            f'a graph of {poses:,} poses and {edges:,} edges needs about {wanted} GB of memory, '
            f'and this process may use {granted} GB'
        )
    # Half, since the system and the rest of the process need some.
    return min((usable - needed) // 2, limit_on('bytes of factor'))


def pattern_that_fits(count: int, pairs: np.ndarray, size: int) -> Pattern:
    """Raises InputError if its factor would not."""
    room = room_for_factor(count, len(pairs), size)
    if pattern := Pattern.within(count, pairs, room // (8 * size**2 + _INDEX_BYTES)):
        return pattern
    raise InputError(
        f'the {len(pairs):,} edges link the {count:,} poses so densely that solving for them needs a matrix '
        f'of over {room / 1e9:.2g} GB; keep fewer loop closures between distant poses, or split the graph'
    )
