"""Whether a maximum consensus is the right model. Its certificate only says that none has more inliers.

Under a wide bound the most inliers belong to a model that leans towards the outliers. So the result is held
against a core: the consensus that is found with no bound, by the problem's own residual.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Task
from robust_perception.fitting.auto import auto
from robust_perception.search.tree.forms import AlgebraicEpipolar, Form

# As shares of the problem's scale: the range of the noise, and an error that is too small to be wrong.
_LEAST_NOISE, _MOST_NOISE, _HARMLESS = 1e-6, 0.5, 0.005
# A model is off if it leaves this share of the core beyond this many of the core's bounds. A user whose
# own bound suits the noise has asked for the leaning that it allows, and is refused only at the second share.
_LOST_SHARE, _MOST_LOST_SHARE, _FAR = 0.1, 0.5, 2.0
_MOST_ROWS, _FEW_SAMPLES = 2000, 4000
_ABSURD = 10.0
# Of the norm of the matrix.
_SMALL_F32 = 0.1


class ReferenceFit:
    def __init__(self, distinct: Task, form: Form, start: np.ndarray | None) -> None:
        """With a start, a few samples do in place of `auto`, which can take far longer than the search."""
        (low, high), scale = distinct.noise_range, distinct.problem.scale
        if (size := distinct.problem.size) > _MOST_ROWS:
            distinct = distinct.subset(np.random.default_rng(distinct.seed).permutation(size) < _MOST_ROWS)
        free = (_LEAST_NOISE * scale, _MOST_NOISE * scale)
        self._task, self._form = distinct if low != high else replace(distinct, noise_range=free), form
        if start is None:
            self.core = auto(self._task).consensus
        else:
            found = settle(self._task, start), ransac(self._task, local=True, most_samples=_FEW_SAMPLES)
            self.core = max(found, key=partial(significance, self._task))
        self._given = low == high
        self._noise = max(self.core.noise_bound, _HARMLESS * scale)

    def counted_bound(self) -> float:
        """The core's bound in the unit of the form's residual."""
        return self.core.noise_bound * self._stretch(self.core.model)

    def own_bound(self, model: np.ndarray, bound: float) -> float:
        """What a bound on the form's residual amounts to, near this model, on the problem's own."""
        return min(bound / self._stretch(model), 1e3 * self._task.problem.scale)

    def is_absurd(self, bound: float) -> bool:
        """An algebraic bound that is nowhere near the noise was meant in pixels, or meets F32 near 0."""
        like = self.own_bound(self.core.model, bound)
        fitting = self.core.noise_bound / _ABSURD < like < _ABSURD * self._noise
        return isinstance(self._form, AlgebraicEpipolar) and not fitting and self._significance >= SIGNIFICANT

    def deviation(self, model: np.ndarray, share: float = _LOST_SHARE) -> float:
        """The residual beyond which the model leaves this share of the core."""
        errors = np.sort(self._task.residuals(model)[self.core.inliers])
        return float(errors[int((1 - share) * len(errors))]) if len(errors) else np.inf

    def doubt(self, model: np.ndarray, bound: float) -> Refusal | None:
        task, core, like = self._task, self.core, self.own_bound(model, bound)
        if self._significance < SIGNIFICANT:
            return None
        suited = self._given and 1 / _FAR <= self.own_bound(core.model, bound) / core.noise_bound <= _FAR
        error = self.deviation(model, _MOST_LOST_SHARE if suited else _LOST_SHARE)
        if error <= max(_FAR * core.noise_bound, min(like, self._noise)):
            return None
        # Of two structures `auto` may have taken the lesser.
        ours = task.consensus(model, like)
        apart = np.count_nonzero(ours.inliers & core.inliers) < core.inliers.sum() / 2
        if apart and significance(task, ours) > self._significance:
            return None
        status, cause = self._cause(bound)
        return Refusal(
            status,
            f'their model strays by {self._shown(error)} from {core.inliers.sum()} measurements that '
            f'another fits within {self._shown(core.noise_bound)}: {cause}',
        )

    @cached_property
    def _significance(self) -> float:
        return significance(self._task, self.core)

    def _cause(self, bound: float) -> tuple[str, str]:
        form, core, unit = self._form, self.core, self._task.unit
        like, said = self.own_bound(core.model, bound), f'noise_bound {bound / unit:.3g}'
        if isinstance(form, AlgebraicEpipolar):
            said = f'{said} is not in pixels but on the {form.name}'
            if not (share := 1 / np.linalg.norm(np.append(form.vector(core.model), 1))) >= _SMALL_F32:
                cause = f"this motion's F32 is near 0 ({np.nan_to_num(share):.1g} of the matrix's norm)"
                return 'degenerate', f'{said}, and {cause}; use ibco or auto'
            said = f'{said}, where it amounts to {self._shown(like)} and'
        advice = f'try {self.counted_bound() / unit:.2g}, or leave it out'
        if like > _FAR * core.noise_bound:
            return 'ambiguous', f'{said} is too wide; {advice}'
        if like < core.noise_bound / _FAR:
            return 'no_consensus', f'{said} is too tight; {advice}'
        return 'ambiguous', f'{said} favours another model; use ibco or auto'

    def _stretch(self, model: np.ndarray) -> float:
        stretch = float(np.median(self._form.stretch(model)))
        return stretch if 0 < stretch < np.inf else 1.0

    def _shown(self, length: float) -> str:
        """With a sigma for each row, residuals have no unit."""
        plain = self._task.unit == 1
        return f'{length / self._task.unit:.3g} {self._form.problem.unit if plain else "sigmas"}'.strip()
