"""Matches of every model whose wrong rows have structure, and whose numbers have a sensor's flaws."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.match_confidence import log_uniform
from robust_perception.problems.catalogue import MODELS
from robust_perception.simulation.matches import RECIPES


class Scene(NamedTuple):
    model: str
    rows: np.ndarray
    truth: np.ndarray
    """The model of the largest group of rows."""
    exact: np.ndarray
    """That group without its noise."""
    noise: float
    """The deviation of each measured coordinate."""
    structure: str
    note: str


class _Source(NamedTuple):
    """What wrong rows are made from: exact rows of the true model, in random order."""

    model: str
    rows: np.ndarray
    noise: float
    random: np.random.Generator

    @property
    def measured(self) -> slice:
        return RECIPES[self.model][1]

    def noisy(self, rows: np.ndarray, factor: float = 1.0) -> np.ndarray:
        rows[:, self.measured] += self.random.normal(0, factor * self.noise, rows[:, self.measured].shape)
        return rows

    def some(self, count: int) -> np.ndarray:
        """Half the time from all over the scene, and else from one part of it."""
        if self.random.random() < 0.5:
            return self.rows[:count].copy()
        distances = np.linalg.norm(self.rows[:, :2] - self.rows[0, :2], axis=1)
        return self.rows[np.argsort(distances)[:count]]


def _other_model(source: _Source, count: int, factor: float = 1.0) -> np.ndarray:
    return source.noisy(RECIPES[source.model][0](source.random, count)[0], factor)


def _moved_body(source: _Source, count: int) -> np.ndarray:
    """From 5 to 100 deviations away, as a moving object or the next period of a pattern is."""
    rows, random = source.some(count), source.random
    step = random.normal(size=3 if source.model == 'linear' else rows[:, source.measured].shape[1])
    step *= log_uniform(random, 5, 100) * source.noise / np.linalg.norm(step)
    rows[:, source.measured] += rows[:, :3] @ step[:, None] if source.model == 'linear' else step
    return source.noisy(rows)


def _exact_minority(source: _Source, count: int) -> np.ndarray:
    """The robot's own body, a watermark, or a sensor that reads 0."""
    factor = source.random.choice([0, 0.01, 0.1])
    rows, measured = source.some(count), source.measured
    if source.model == 'linear':
        rows[:, measured] = 0
    elif MODELS[source.model].columns.endswith('2'):
        rows[:, measured] = rows[:, : measured.start]
    else:
        return _other_model(source, count, factor)
    return source.noisy(rows, factor)


def _near_misses(source: _Source, count: int) -> np.ndarray:
    return source.noisy(source.some(count), log_uniform(source.random, 5, 50))


def _clumps(source: _Source, count: int) -> np.ndarray:
    """A few wrong matches, each found many times over."""
    seeds = _scattered(source, int(source.random.integers(2, 8)))
    return source.noisy(seeds[source.random.integers(0, len(seeds), count)])


def _many_to_one(source: _Source, count: int) -> np.ndarray:
    rows = source.some(count)
    rows[:, source.measured] = source.rows[source.random.integers(-3, 0, count), source.measured]
    return rows


def _scattered(source: _Source, count: int) -> np.ndarray:
    rows, others = source.rows[source.random.integers(0, len(source.rows), (2, count))]
    rows[:, source.measured] = others[:, source.measured]
    return source.noisy(rows)


STRUCTURES: dict[str, Callable[[_Source, int], np.ndarray]] = {
    'scatter alone': _scattered,
    'another model': _other_model,
    'a moved body': _moved_body,
    'an exact minority': _exact_minority,
    'near misses': _near_misses,
    'clumps': _clumps,
    'many to one': _many_to_one,
}
_FLAWS = ('none', 'heavy tails', 'uneven noise', 'long noise', 'rounded', 'float32')


def draw(random: np.random.Generator, models: Iterable[str] = RECIPES) -> Scene:
    """From 20 to 400 true rows, 10 to 90 % as many with one structure, and up to twice as many scattered."""
    model, structure, flaw = (str(random.choice(list(each))) for each in (models, STRUCTURES, _FLAWS))
    make, measured, noise = RECIPES[model]
    count, noise = round(log_uniform(random, 20, 400)), noise * log_uniform(random, 0.3, 3)
    structured, scattered = (
        round(count * share) for share in (random.uniform(0.1, 0.9), max(0, random.uniform(-0.7, 2)))
    )
    exact, truth = make(random, 5 * count)
    source, true = _Source(model, exact[count:], noise, random), exact[:count].copy()
    errors = random.normal(0, noise, true[:, measured].shape)
    if flaw == 'heavy tails':  # Student's, with four degrees of freedom.
        errors *= np.sqrt(2 / random.chisquare(4, (count, 1)))
    elif flaw == 'uneven noise':
        errors *= random.uniform(0.2, 1.7, (count, 1))
    elif flaw == 'long noise' and errors.shape[1] > 1:  # Along one axis, as a stereo camera's depth.
        errors *= np.append(np.full(errors.shape[1] - 1, 0.3), 1.5)
    true[:, measured] += errors
    rows = np.vstack([true, STRUCTURES[structure](source, structured), _scattered(source, scattered)])
    if flaw == 'rounded':
        columns = slice(measured.stop) if MODELS[model].columns.endswith('2') else measured
        rows[:, columns] = np.round(rows[:, columns] / (2 * noise)) * 2 * noise
    elif flaw == 'float32':
        rows = rows.astype(np.float32).astype(float)
    note = f'{model}, {count} true, {structured} structured, {scattered} scattered, flaw: {flaw}'
    return Scene(model, random.permutation(rows), truth, exact[:count], noise, structure, note)
