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


# Python runs this at the start of every process, so it reaches those of `compile` too.
OTHER_NUMBA = """
import pathlib, numba
{change}
from robust_perception.kernels import store
store.PACKAGE = pathlib.Path(__file__).with_name('toy')
"""
NEWER = "numba.__version__ = '0.99.0'"
REARRANGED = 'import numba.core.runtime; del numba.core.runtime.rtsys'
JOB = """
def job():
    twice(1)
"""
ANSWER = """
import numba
from toy.caller import twice
print(twice(1), twice.stats.cache_hits.total(), numba.config.CACHE_DIR)
"""
PRELOAD = """
from robust_perception.kernels.preloading import preload
from toy.caller import job, twice
preload(job, lazily=True)
print(twice.stats.cache_hits.total(), twice.stats.cache_misses.total())
"""
COMPILE = """
from robust_perception.cli.main import main
from robust_perception.simulation import warm_up
from toy.caller import job
warm_up.PARTS, warm_up.OF_NODES = {'toy': job}, [job]
print(main(['compile']))
"""


@pytest.fixture
def on_other_numba(tmp_path):
    """Runs a script, and gives the words that it prints and what it warns of."""
    (tmp_path / 'toy').mkdir()
    (tmp_path / 'toy/caller.py').write_text(CALLER + JOB)

    def run(script, factor=2, change=NEWER):
        (tmp_path / 'toy/callee.py').write_text(CALLEE.format(factor=factor, sign='+'))
        (tmp_path / 'sitecustomize.py').write_text(OTHER_NUMBA.format(change=change))
        path = os.pathsep.join([str(tmp_path), *sys.path])
        settings = {'PYTHONPATH': path, 'NUMBA_CACHE_DIR': str(tmp_path / 'cache')}
        command = [sys.executable, '-B', '-c', script]
        result = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout.split(), result.stderr

    return run


def test_an_unknown_numba_keeps_kernels_in_its_stock_cache_until_a_callee_changes(on_other_numba, tmp_path):
    users_folder = str(tmp_path / 'cache')
    assert on_other_numba(ANSWER) == (['7', '0', users_folder], '')
    assert on_other_numba(ANSWER) == (['7', '1', users_folder], '')
    assert on_other_numba(ANSWER, factor=3) == (['13', '0', users_folder], '')
    assert len(list(tmp_path.glob('cache/*/stock.*/*/caller.twice*.nbc'))) == 1


def test_a_numba_whose_internals_have_moved_counts_as_unknown(on_other_numba, tmp_path):
    change = f'numba.njit(lambda: 0)(); {REARRANGED}'  # numba itself takes the name first.
    assert on_other_numba(ANSWER, change=change)[0][0] == '7'
    assert list(tmp_path.glob('cache/*/stock.*/*/caller.twice*.nbc'))


@pytest.mark.parametrize('beside_the_source', [True, False])
def test_an_unknown_numba_runs_uncached_where_our_folder_is_not_writable(
    on_other_numba, tmp_path, monkeypatch, beside_the_source
):
    (tmp_path / 'cache').write_text('no folder can be made here')
    monkeypatch.setenv('XDG_CACHE_HOME', str(tmp_path / 'cache'))
    if not beside_the_source:
        (tmp_path / 'toy/__pycache__').write_text('nor here')
    words, said = on_other_numba(ANSWER)
    assert (words[0], said.count('set NUMBA_CACHE_DIR')) == ('7', 1)
    assert not list(tmp_path.rglob('*.nbc'))


def test_compile_and_preload_work_on_an_unknown_numba(on_other_numba):
    assert on_other_numba(COMPILE)[0] == ['0']
    assert on_other_numba(PRELOAD) == (['1', '0'], '')
    words, said = on_other_numba(PRELOAD, factor=3)
    assert (words, 'compiling the solvers' in said) == (['0', '1'], True)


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
