"""Registration of real scan pairs with no guess, beside KISS-Matcher with GICP."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.real_scans import Pair, related_pairs, unrelated_pairs
from robust_perception.geometry.poses import make_pose

_SEEDS = (0, 1, 2)
_LEAST_SOLVED, _LEAST_SPEEDUP, _MOST_MEGABYTES = 57, 12.0, 1000
_PEER_THREADS = 2
# The method, whether the voxel is given, and how many pairs it has to solve.
_VARIANTS = ('auto', False, 56), ('gnc_mint', True, 55), ('adapt_mint', True, 55), ('levelled_bnb', True, 55)


class Outcome(NamedTuple):
    solved: bool
    wrong: bool
    seconds: float


def _ours(pair: Pair) -> np.ndarray | None:
    return rp.register_scans(pair.source, pair.target, pair.voxel).model


def _peer(pair: Pair) -> np.ndarray:
    import kiss_matcher
    import small_gicp

    scale = 100 if pair.voxel < 0.01 else 1  # It refuses a voxel of millimetres.
    matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(scale * pair.voxel))
    rough = matcher.estimate(*((scale * cloud).astype(np.float32) for cloud in (pair.source, pair.target)))
    return small_gicp.align(
        pair.target,
        pair.source,
        make_pose(np.array(rough.rotation), np.array(rough.translation) / scale),
        registration_type='GICP',
        downsampling_resolution=pair.voxel,
        max_correspondence_distance=3 * pair.voxel,
        num_threads=_PEER_THREADS,
    ).T_target_source


def _run(pair: Pair, peer: bool = False) -> Outcome:
    started = time.perf_counter()
    pose = _peer(pair) if peer else _ours(pair)
    seconds, solved = time.perf_counter() - started, pair.solved_by(pose)
    return Outcome(solved, pose is not None and not solved, seconds)


def _peak_megabytes(data: Path) -> float:
    """Of this process, once it has read and registered every pair. `ru_maxrss` would include the parent's."""
    for pair in related_pairs(data):
        _ours(pair)
    return int(Path('/proc/self/status').read_text().split('VmHWM:')[1].split()[0]) / 1024


def _variant(pairs: list[Pair], method: str, with_voxel: bool, seed: int) -> list[Outcome]:
    random, outcomes = np.random.default_rng(seed), []
    for pair in (pair.turned(random) for pair in pairs):
        estimate = rp.register_scans(pair.source, pair.target, pair.voxel if with_voxel else None, method)
        solved = pair.solved_by(estimate.model)
        outcomes.append(Outcome(solved, estimate.ok and not solved, estimate.seconds))
    return outcomes


def _row(name: str, seed: int, outcomes: list[Outcome]) -> str:
    solved, wrong, seconds = np.transpose(outcomes)
    counts = f'{solved.sum():.0f} of {len(outcomes)} | {wrong.sum():.0f}'
    return f'| {name} | {seed} | {counts} | {np.median(seconds):.3f} | {seconds.max():.2f} |'


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    pairs, with_peer = related_pairs(data), bool(find_spec('kiss_matcher') and find_spec('small_gicp'))
    _ours(pairs[0])  # Compiles.
    ours: list[list[Outcome]] = [[] for _ in _SEEDS]
    peers: list[list[Outcome]] = [[] for _ in _SEEDS]
    print('| Solver | Yaw seed | Solved | Wrong poses | Median, s | Slowest, s |\n|---|---|---|---|---|---|')
    for seed, own, peer in zip(_SEEDS, ours, peers, strict=True):
        random = np.random.default_rng(seed)
        for pair in pairs:  # In turn, so that both meet the same load on the machine.
            pair = pair.turned(random)
            own.append(_run(pair))
            if with_peer:
                peer.append(_run(pair, peer=True))
        print(_row('`register_scans`', seed, own), flush=True)
        if with_peer:
            print(_row('KISS-Matcher + GICP', seed, peer), flush=True)

    variants = []
    for method, with_voxel, least in _VARIANTS:
        name = f'`{method}`' + ('' if with_voxel else ', with no voxel')
        outcomes = _variant(pairs, method, with_voxel, _SEEDS[0])
        print(_row(name, _SEEDS[0], outcomes), flush=True)
        count, missed = sum(each.solved for each in outcomes), sum(each.wrong for each in outcomes)
        met = count >= least and not missed
        variants.append((f'Solved by {name}', f'{count}, {missed} wrong', f'{least} or more, 0 wrong', met))

    random = np.random.default_rng(0)
    unrelated = [_run(pair.turned(random)).wrong for pair in unrelated_pairs(data)]
    with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as pool:
        megabytes = pool.submit(_peak_megabytes, data).result()
    solved, wrong, seconds = np.moveaxis(np.array(ours), 2, 0)
    fewest, strangers = solved.sum(axis=1).min(), f'{sum(unrelated)} of {len(unrelated)}'
    targets = [
        ('Solved, at the worst seed', f'{fewest:.0f}', f'{_LEAST_SOLVED} or more', fewest >= _LEAST_SOLVED),
        ('Wrong poses called ok', f'{wrong.sum():.0f}', '0', not wrong.any()),
        *variants,
        ('Unrelated pairs called ok', strangers, '0', not any(unrelated)),
        ('Peak memory, MB', f'{megabytes:.0f}', f'under {_MOST_MEGABYTES}', megabytes < _MOST_MEGABYTES),
    ]
    if with_peer:
        ratio = np.median(np.array(peers)[..., 2]) / np.median(seconds)
        targets.append(('Median speed-up', f'{ratio:.1f}', f'{_LEAST_SPEEDUP:g}', ratio >= _LEAST_SPEEDUP))
    print('\n| Measure | Result | Target | Met |\n|---|---|---|---|')
    for name, result, target, met in targets:
        print(f'| {name} | {result} | {target} | {"yes" if met else "no"} |')
    if not with_peer:
        print('\nSpeed was not compared: the `bench` extra is not installed.')
    return all(met for *_, met in targets)


if __name__ == '__main__':
    raise SystemExit(not main())
