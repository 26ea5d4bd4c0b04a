import platform
import subprocess
import sys

import pytest

PEAK_IN_A_THREAD = """
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from robust_perception.memory import release_free_memory, shrink_own_heap

def resident():
    release_free_memory()
    return int(Path('/proc/self/statm').read_text().split()[1]) * os.sysconf('SC_PAGE_SIZE')

thread = ThreadPoolExecutor(1)
thread.submit(shrink_own_heap).result()
thread.submit(lambda: len(b'x' * 20_000_000)).result()
before = resident()
thread.submit(shrink_own_heap).result()
print(before - resident())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != 'glibc', reason='only glibc keeps a heap for each thread')
def test_a_thread_gives_back_what_its_largest_job_took():
    assert int(subprocess.check_output([sys.executable, '-c', PEAK_IN_A_THREAD])) > 15_000_000
