"""The cache of compiled kernels, with a small package of kernels in other processes."""

import os
import subprocess
import sys
import threading
import time

import pytest

from robust_perception.compiled import in_chunks
from robust_perception.kernels.threads import limit_threads

CALLEE = """
from robust_perception.compiled import kernel
FACTOR = {factor}
@kernel
def scaled(x):
    return FACTOR * x {sign} 1
"""
CALLER = """
from robust_perception.compiled import kernel
from toy.callee import scaled
@kernel
def twice(x):
    return scaled(scaled(x))
"""
# Each line of input is a new run, which forgets the toy package and imports it again.
RUNS = """
import sys
from robust_perception.kernels.cache import KernelCache
for _ in sys.stdin:
    for name in ('toy.caller', 'toy.callee'):
        sys.modules.pop(name, None)
    from toy.caller import twice
    before = KernelCache.compiled
    print(twice(1), KernelCache.compiled - before, flush=True)
"""


class Toy:
    def __init__(self, folder):
        self.source, self.cache = folder / 'toy', folder / 'cache'
        self.source.mkdir()
        (self.source / 'caller.py').write_text(CALLER)
        self.release(2)
        self.process = subprocess.Popen(
            [sys.executable, '-B', '-c', f'import sys; sys.path.append({str(folder)!r})\n{RUNS}'],
            env=os.environ | {'NUMBA_CACHE_DIR': str(self.cache)},
            text=True,
            **dict.fromkeys(('stdin', 'stdout', 'stderr'), subprocess.PIPE),
        )

    def release(self, factor, sign='+'):
        (self.source / 'callee.py').write_text(CALLEE.format(factor=factor, sign=sign))

    def run(self):
        """The answer, and how many kernels it took compiling."""
        print(file=self.process.stdin, flush=True)
        return tuple(map(int, self.process.stdout.readline().split()))


def test_a_kernel_is_compiled_once_and_again_only_if_what_it_is_made_from_changes(tmp_path):
    toy = Toy(tmp_path)
    with toy.process:
        assert [toy.run(), toy.run()] == [(7, 2), (7, 0)]
        toy.release(3)
        assert toy.run() == (13, 2)
        toy.release(3, '-')
        assert toy.run() == (5, 2)
        (toy.source / 'caller.py').write_text(f'# Only a comment has changed.\n{CALLER}')
        assert toy.run() == (5, 0)

        files = list(toy.cache.rglob('*.nbc'))
        assert len(files) == 2
        for each in files:
            each.write_bytes(each.read_bytes()[:-100] + bytes(100))
        assert [toy.run(), toy.run()] == [(5, 2), (5, 0)]

        toy.cache.rename(tmp_path / 'gone')
        toy.cache.write_text('no folder can be made here')
        assert [toy.run(), toy.run()] == [(5, 2), (5, 2)]
        said = toy.process.communicate()[1]
    assert (said.count('compiling the solvers'), said.count('set NUMBA_CACHE_DIR')) == (1, 1)


@pytest.mark.parametrize('cap', [1, 2])
def test_nested_work_keeps_to_the_cap_on_threads(cap):
    def inner(start, stop):
        time.sleep(0.002)
        return threading.get_ident()

    limit_threads(cap)
    try:
        used = in_chunks(lambda start, stop: in_chunks(inner, 8, 1), 4, 1)
    finally:
        limit_threads(0)
    assert len({each for chunk in used for each in chunk}) <= cap
