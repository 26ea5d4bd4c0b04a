"""The models whose matches cannot be pruned pair by pair, and are sampled."""

from collections.abc import Iterator

import numpy as np

from robust_perception.estimators.gnc import gnc_tls
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import improved, ransac
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.significance import SIGNIFICANT, likeliest, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.models.named import NamedTraits, rotation_deviation
from robust_perception.fitting.separation import released
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.traits import MINIMALLY_TUNED, Proposer
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.rows import RowProblem

# A core inside a consensus is at least this many times as tight, and is sought with this many samples.
_TIGHTER, _CORE_SAMPLES = 4.0, 1000
_PLAUSIBLE_SHARE = 0.1
_LARGEST_SAMPLE = 7
_WEAK, _RETRIES = 5 * SIGNIFICANT, 3
# GNC's bound as a share of the scale, and the samples beside it.
_GNC_SHARE, _FEW_SAMPLES = 0.05, 128
LARGE_SHARE = 1 / 6
"""GNC can be trusted to find a consensus of this share of the rows."""
# So many samples of three find a rival that holds a quarter of the rejected rows.
_RIVAL_SAMPLES = 384


class SampledTraits(NamedTraits):
    def proposers(self, task: Task) -> Iterator[Proposer]:
        yield 'ransac', _sampled
        yield from MINIMALLY_TUNED.items()

    def needs_gnc(self, task: Task) -> bool:
        """Large samples are seldom clean."""
        assert isinstance(task.problem, RowProblem)
        return task.problem.sample_size > _LARGEST_SAMPLE or super().needs_gnc(task)

    def propose(self, task: Task) -> Solution:
        proposal = super().propose(task)
        if proposal.consensus.noise_bound > self.plausible_noise(task) and (core := _core(task, proposal[0])):
            high = proposal.consensus.noise_bound / _TIGHTER
            proposal, task = (
                Solution(core, solved_by='ransac'),
                task.changed(noise_range=(task.noise_range[0], high)),
            )
        return proposal._replace(consensus=self.completed(task, released(task, proposal.consensus)))

    def plausible_noise(self, task: Task) -> float:
        """A bound up to this is taken for the noise, and is not searched for a tighter core."""
        return _PLAUSIBLE_SHARE * task.problem.scale

    def completed(self, task: Task, found: Consensus) -> Consensus:
        """With what sampling tends to miss."""
        return found

    def contenders(self, rejected: Task, least: float) -> list[Consensus]:
        """A wide group may hide tight ones, so the search is then made again at the winner's bound."""
        bound, found = rejected.noise_range[0], [self.sampled_rival(rejected, least)]
        if found[0].noise_bound > NEAR_MISS * bound and significance(rejected, found[0]) >= 0:
            found.append(self.sampled_rival(rejected.with_bound(bound), least))
        return found

    def sampled_rival(self, rejected: Task, least: float) -> Consensus:
        return ransac(rejected, most_samples=_RIVAL_SAMPLES, least=least)


class LinearTraits(SampledTraits):
    def plausible_noise(self, task: Task) -> float:
        """The scale of a regression says nothing about it."""
        return 0.0


class NonMinimalTraits(SampledTraits):
    """With a solver that needs no first guess, GNC finds what would take thousands of samples."""

    def proposers(self, task: Task) -> Iterator[Proposer]:
        yield 'gnc_tls', self._large_consensus
        yield from super().proposers(task)

    def deviations(self, task: Task, consensus: Consensus) -> Iterator[tuple[float, str]]:
        return rotation_deviation(task, consensus)

    def _large_consensus(self, task: Task) -> Consensus | None:
        """The search for rivals stands in for the samples, and is sure enough only of a large one."""
        bound = float(np.clip(_GNC_SHARE * task.problem.scale, *task.noise_range))
        starts = [settle(task, gnc_tls(task, bound).model), ransac(task, most_samples=_FEW_SAMPLES)]
        found = likeliest(task, starts)
        # Either may stop a few degrees short, held by wrong matches that it took in on the way.
        if (near := task.near(found)).overdetermined:
            found = likeliest(task, [found, settle(task, gnc_tls(near, min(bound, found.noise_bound)).model)])
        tight = found.noise_bound <= max(task.noise_range[0], self.plausible_noise(task))
        large = found.inliers.mean() >= LARGE_SHARE
        return found if large and tight and significance(task, found) >= SIGNIFICANT else None


def _sampled(task: Task) -> Consensus:
    """Among few rows, one more or less decides the verdict. Samples from near a weak consensus find it."""
    found = ransac(task, local=True)
    if not 0 < significance(task, found) < _WEAK:
        return found
    if not (near := task.near(found)).overdetermined or task.deadline.passed:
        return found
    sampler, within = Sampler(task), Sampler(near)
    batches = (within.hypotheses(within.uniform(_FEW_SAMPLES)) for _ in range(_RETRIES))
    starts = (improved(task, sampler, sampler.leader(models)[0]) for models in batches if len(models))
    return likeliest(task, [found, *(settle(task, each.model) for each in starts)])


def _core(task: Task, found: Consensus) -> Consensus | None:
    """Wrong matches that stay near the truth, as a tracker's do, pass for noise and hide the true ones."""
    low, high = task.noise_range[0], found.noise_bound / _TIGHTER
    if high <= low or np.count_nonzero(found.inliers) < 2 * task.fewest or task.deadline.passed:
        return None
    within = task.changed(noise_range=(low, high)).subset(found.inliers)
    within.problem.scale = max(high, float(np.sqrt(np.mean(within.residuals(found.model) ** 2))))
    core = ransac(within, most_samples=_CORE_SAMPLES)
    if core.noise_bound < high and significance(within, core) >= SIGNIFICANT:
        return task.consensus(core.model, core.noise_bound)
    return None
