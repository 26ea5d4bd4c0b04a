"""IBCO on the regression of Cai's thesis (chapter 4, section 5.1), and on real image pairs."""

import math
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.image_pairs import Pair, pairs
from robust_perception.deadline import Deadline
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.task import Task
from robust_perception.problems.catalogue import make_problem
from robust_perception.search.ibco import ibco

BOUND = 0.3
_RATES, _RUNS = (0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.75), 5
_CONFIDENCE, _BATCH = 0.99, 2000
_THESIS_GAIN, _THESIS_SECONDS, _MOST_SECONDS = 0.11, 4.4, 1.0
# The thesis's bound for homographies. That for fundamental matrices is not in pixels there.
_PIXELS = {'homography': 4.0, 'fundamental': 1.0}


class Regression(NamedTuple):
    rows: np.ndarray
    model: np.ndarray
    true: np.ndarray

    def error(self, inliers: np.ndarray) -> float:
        """Equation 16: the true rows' mean residual, under least squares on these inliers."""
        model = _least_squares(self.rows[inliers])
        return float(np.mean(np.abs(self.rows[self.true] @ np.append(model, -1))))


def regression(seed: int, outliers: float, count: int = 1000, unknowns: int = 8) -> Regression:
    """The thesis leaves the distribution of a and x open. Here both are uniform between -1 and 1."""
    random = np.random.default_rng(seed)
    design, model = random.uniform(-1, 1, (count, unknowns)), random.uniform(-1, 1, unknowns)
    noise, true = random.uniform(-BOUND, BOUND, count), random.permutation(count) >= round(outliers * count)
    while (redrawn := ~true & (np.abs(noise) <= BOUND)).any():
        noise[redrawn] = random.normal(0, 1.5, redrawn.sum())
    return Regression(np.column_stack([design, design @ model + noise]), model, true)


def task_of(model: str, rows: np.ndarray, bound: float) -> Task:
    return Task.plain(make_problem(model, rows, None, False), (bound, bound), Deadline())


def _least_squares(rows: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]


def plain_ransac(rows: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The best minimal sample's model, and least squares on its inliers."""
    random, (count, size) = np.random.default_rng(seed), rows[:, :-1].shape
    best, most, drawn, needed = np.zeros(size), 0, 0, math.inf
    while drawn < needed:
        samples = random.integers(0, count, (_BATCH, size))
        systems = rows[samples[np.diff(np.sort(samples)).all(axis=1)]]
        models = np.linalg.solve(systems[..., :-1], systems[..., -1:])[..., 0]
        counts = np.count_nonzero(np.abs(models @ rows[:, :-1].T - rows[:, -1]) <= BOUND, axis=1)
        for model, agreeing in zip(models, counts.tolist(), strict=True):
            if agreeing > most:
                best, most = model, agreeing
                needed = math.log(1 - _CONFIDENCE) / math.log1p(-min((most / count) ** size, 1 - 1e-12))
            if (drawn := drawn + 1) >= needed:
                break
    return best, _least_squares(rows[np.abs(rows @ np.append(best, -1)) <= BOUND])


def _trial(seed: int, outliers: float) -> list[float]:
    made = regression(seed, outliers)
    task = task_of('linear', made.rows, BOUND)
    minimal, plain = (task.consensus(each, BOUND) for each in plain_ransac(made.rows, seed))
    ours, guess = (
        rp.fit('linear', made.rows, 'ransac', BOUND),
        np.random.default_rng([seed, 1]).normal(size=8),
    )
    climbed = [ibco(task, start, BOUND) for start in (plain.model, ransac(task).model, guess)]
    whole = rp.fit('linear', made.rows, 'ibco', BOUND)
    counts = [each.inliers.sum() for each in (minimal, plain, ours, *climbed, whole)]
    return [*counts, *(made.error(each.inliers) for each in (plain, ours, whole)), whole.ok, whole.seconds]


def _regressions() -> bool:
    print(f'8 unknowns, 1,000 rows, means of {_RUNS} runs. Plain RANSAC ends with least squares.\n')
    print(
        '| Outliers | Best sample | Plain RANSAC | `ransac` | IBCO from plain | from `ransac` | from random '
        '| `ibco` | Gain over sample / plain / `ransac` | Error of plain / `ransac` / `ibco` | `ok` '
        '| Most seconds |'
    )
    print('|---' * 12 + '|')
    rp.fit('linear', regression(0, 0.5).rows, 'ibco', BOUND)
    met = True
    for outliers in _RATES:
        trials = np.array([_trial(seed, outliers) for seed in range(_RUNS)], float)
        means, seconds = trials.mean(axis=0), trials[:, -1].max()
        gains = means[6] / means[:3] - 1
        print(
            f'| {outliers:.0%} | {" | ".join(f"{each:.0f}" for each in means[:7])} '
            f'| {" / ".join(f"{each:.1%}" for each in gains)} '
            f'| {" / ".join(f"{each:.3f}" for each in means[7:10])} '
            f'| {trials[:, 10].sum():.0f} | {seconds:.2f} |',
            flush=True,
        )
        met &= seconds < _MOST_SECONDS and np.all(trials[:, 6] >= trials[:, 2])
    print(
        f'\nThe thesis: over {_THESIS_GAIN:.0%} more than RANSAC at high outlier rates, from a good start or '
        f'a random one, with errors on a scale of 0.150 to 0.175, in {_THESIS_SECONDS} s at 75 %.\n'
    )
    return bool(met and gains[1] > _THESIS_GAIN)


def _compared(pair: Pair) -> list[float]:
    before, after = (rp.fit(pair.model, pair.rows, name, _PIXELS[pair.model]) for name in ('ransac', 'ibco'))
    figures = [[each.inliers.sum(), pair.error(each.model), each.seconds] for each in (before, after)]
    return [*figures[0], *figures[1]]


def _images() -> bool:
    if (data := data_folder()) is None:
        return True
    print(
        '| Pairs | Bound, px | Gain over `ransac`: mean, most | Median error before, after, px '
        '| Better, worse | Wrong but ok before, after | Median seconds |'
    )
    print('|---' * 7 + '|')
    met = True
    for group in ('homogr', 'evd', 'kusvod2'):
        every = list(pairs(data, (group,)))
        count, error, _, new_count, new_error, seconds = np.array([_compared(each) for each in every]).T
        gains, wrong = new_count / count - 1, [np.sum(np.isfinite(e) & (e >= 5)) for e in (error, new_error)]
        print(
            f'| {len(every)} of {group} ({every[0].model}) | {_PIXELS[every[0].model]:g} '
            f'| {gains.mean():.1%}, {gains.max():.1%} | {np.median(error):.2f}, {np.median(new_error):.2f} '
            f'| {np.sum(new_error < error)}, {np.sum(new_error > error)} | {wrong[0]}, {wrong[1]} '
            f'| {np.median(seconds):.2f} |'
        )
        met &= gains.min() >= 0
    return bool(met)


def main() -> bool:
    return all([_regressions(), _images()])
