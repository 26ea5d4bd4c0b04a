import threading
from functools import partial

import pytest

from robust_perception.compiled import in_chunks
from robust_perception.kernels.threads import thread_count
from robust_perception.nodes.worker import Worker


def test_stale_inputs_are_dropped_and_counted_while_commands_all_run_first():
    done, failures = [], []
    busy, release, finished = threading.Event(), threading.Event(), threading.Event()
    worker = Worker(failures.append)
    worker.offer(lambda: (busy.set(), release.wait(30)), 2)
    assert busy.wait(30)
    for index in range(4):
        worker.offer(partial(done.append, index), 2)
    worker.offer(finished.set, 2)
    redo = partial(done.append, 'redo')
    for name in ('first', 'second'):
        worker.command(partial(done.append, name))
        worker.command_last(redo)
    worker.command(lambda: 1 / 0)
    release.set()
    assert finished.wait(30)
    assert (done, worker.dropped) == (['first', 'second', 'redo', 3], 3)
    assert [type(each) for each in failures] == [ZeroDivisionError]
    assert worker.stop(30)


def test_a_flood_of_one_kind_of_command_leaves_only_its_newest_in_the_first_ones_place():
    done, release = [], threading.Event()
    worker = Worker(done.append)
    worker.command(lambda: release.wait(30))
    for index in range(1000):
        worker.command(partial(done.append, index), replacing='map')
        worker.command_once(done.reverse)
        worker.supersede()
    assert worker.backlog <= 4
    worker.command(partial(done.append, 'last'))
    release.set()
    worker.finish(lambda: None, 30)
    assert done == [999, 'last']
    assert worker.stop(30)


def test_the_first_input_of_a_burst_is_never_dropped():
    done, finished = [], threading.Event()
    worker = Worker(done.append)
    for index in range(50):
        worker.offer(partial(done.append, index), 1)
    worker.offer(finished.set, 1)
    assert finished.wait(30)
    assert done[0] == 0
    assert len(done) + worker.dropped == 50
    assert worker.stop(30)


def test_each_worker_has_its_own_cap_on_threads():
    seen = []
    for cap in (1, 3, 0):
        worker = Worker(pytest.fail, lambda cap=cap: cap)
        worker.finish(lambda: seen.append(set(in_chunks(lambda *_: thread_count(8), 50, 1))), 10)
        worker.stop(10)
    assert seen == [{1}, {3}, {8}]
