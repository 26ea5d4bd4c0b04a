"""What other processes cost, and `replay` as one of them."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from robust_perception.io.graphs.loop_records import matrix_of


def peak_megabytes(process: int) -> float:
    return _megabytes(process, 'VmHWM')


def resident_megabytes(process: int) -> float:
    return _megabytes(process, 'VmRSS')


def _megabytes(process: int, name: str) -> float:
    return int(re.findall(rf'{name}:\s*(\d+)', Path(f'/proc/{process}/status').read_text())[0]) * 1024 / 1e6


def cpu_seconds(process: int) -> float:
    fields = Path(f'/proc/{process}/stat').read_text().rpartition(')')[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf('SC_CLK_TCK')


def replay(bag: Path, folder: Path, *flags: str) -> dict[str, Any]:
    """What the command prints with `--json`, and its peak `megabytes`."""
    command = [Path(sys.executable).with_name('robust-perception'), 'replay', bag, '-o', folder, '--json']
    with tempfile.TemporaryFile() as output:
        process, megabytes = (
            subprocess.Popen([*command, *flags], stdout=output, stderr=subprocess.DEVNULL),
            0.0,
        )
        # The peak that `wait4` reports would include this process's, from before the exec.
        while process.poll() is None:
            with suppress(IndexError):  # It has just ended.
                megabytes = peak_megabytes(process.pid)
            time.sleep(0.02)
        output.seek(0)
        return {**json.load(output), 'megabytes': megabytes}


def tum_poses(path: Path) -> np.ndarray:
    return np.array([matrix_of(row) for row in np.loadtxt(path)[:, 1:]])
