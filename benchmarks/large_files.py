"""Time and memory to read files of the largest sizes in real use, and of a tenth of them."""

import io
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat
from pathlib import Path

import numpy as np

import robust_perception as rp
from robust_perception.io.matches.reader import read_matches

_BLOCK = 10_000
_POINTS = np.random.default_rng(0).uniform(-99, 99, (_BLOCK, 3))
_MOST_GROWTH = 15


def _text(table: np.ndarray, delimiter: str = ' ', form: str = '%.4f') -> bytes:
    stream = io.BytesIO()
    np.savetxt(stream, table, form, delimiter)
    return stream.getvalue()


def _pcd(storage: str, count: int) -> Iterator[bytes]:
    yield f'FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS {count}\nDATA {storage}\n'.encode()
    yield from repeat(
        _text(_POINTS) if storage == 'ascii' else _POINTS.astype('<f4').tobytes(), count // _BLOCK
    )


def _table(block: bytes, count: int) -> Iterator[bytes]:
    return repeat(block, count // _BLOCK)


def _g2o(count: int) -> Iterator[bytes]:
    pose, information = '1.123456 2.123456 3.123456 0 0 0.6 0.8', ' 100.000000' * 21
    for key in range(count):
        edge = f'EDGE_SE3:QUAT {key} {(key + 1) % count} {pose}{information}'
        yield f'VERTEX_SE3:QUAT {key} {pose}\n{edge}\n'.encode()


_FILES = {
    'binary.pcd': (30_000_000, partial(_pcd, 'binary'), rp.read_cloud),
    'ascii.pcd': (30_000_000, partial(_pcd, 'ascii'), rp.read_cloud),
    'cloud.xyz': (30_000_000, partial(_table, _text(_POINTS)), rp.read_cloud),
    'matches.csv': (
        1_000_000,
        partial(_table, _text(np.tile(_POINTS, 2), ',', '%.6f')),
        partial(read_matches, 'rigid'),
    ),
    'graph.g2o': (1_000_000, _g2o, rp.read_graph),
}


def main() -> bool:
    print('| File | Points, matches or poses | MB | CPU seconds | Peak, GB |\n|---|---|---|---|---|')
    growths = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (count, content, read) in _FILES.items():
            small, large = (_run(Path(folder, name), each, content, read) for each in (count // 10, count))
            growths.append(large / small)
    return bool(np.max(growths) <= _MOST_GROWTH)


def _run(path: Path, count: int, content: Callable, read: Callable) -> np.ndarray:
    with open(path, 'wb') as stream:
        stream.writelines(content(count))
    with multiprocessing.get_context('spawn').Pool(1) as fresh:
        seconds, gigabytes = fresh.apply(_cost, (read, path))
    print(
        f'| {path.name} | {count:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} | {gigabytes:.2f} |',
        flush=True,
    )
    path.unlink()
    return np.array([seconds, gigabytes])


def _cost(read: Callable, path: Path) -> tuple[float, float]:
    started = time.process_time()
    read(path)
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
