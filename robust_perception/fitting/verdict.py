"""Whether a consensus deserves to be called an answer. The same for every method and every model."""

from dataclasses import replace

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.noise import estimate_bound, has_edge
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import ENOUGH_ROWS, Consensus, Task
from robust_perception.fitting.alternatives import fits_better
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.rivals import Rival, other_group, twin
from robust_perception.fitting.separation import is_contested
from robust_perception.fitting.traits import TOLERANCE

# A bound is far below the noise if it keeps under this share of a cluster of residuals.
_SLIVER = 0.1


def judge(task: Task, consensus: Consensus, rivals: bool = True) -> Verdict:
    """Without `rivals`, another group of rows is no objection."""
    if (part := task.downsampled(ENOUGH_ROWS)) is task:
        return _judge(task, consensus, rivals)
    refusal, details = _judge(part, part.consensus(consensus.model, consensus.noise_bound), rivals)
    return Verdict(refusal and refusal._replace(reason=f'in a random sample, {refusal.reason}'), details)


def judge_among_others(whole: Task, part: Task, consensus: Consensus) -> Verdict:
    """Of one of several structures, where `part` lacks the others' rows.

    All may be slices of one wrong model, such as a mirrored scene, which only the whole shows.
    """
    verdict = judge(part, consensus, rivals=False)
    if verdict.refusal or part.problem.size == whole.problem.size:
        return verdict
    task = whole.downsampled(ENOUGH_ROWS)
    own = task.consensus(consensus.model, consensus.noise_bound)
    for other in traits_of(task.problem).alternatives(task, own):
        holds_it = 2 * np.count_nonzero(other.consensus.inliers & own.inliers) > np.count_nonzero(own.inliers)
        if other.objection and holds_it and fits_better(other.task, other.consensus, task, own):
            return Verdict(Refusal('wrong_model', f'some measurements agree, but {other.objection}'), {})
    return verdict


def _judge(task: Task, consensus: Consensus, rivals: bool) -> Verdict:
    bound = consensus.noise_bound
    count = int(np.count_nonzero(task.residuals(consensus.model) <= bound))
    tally = (
        f'{count} of {task.problem.size} measurements agree within a noise bound of {bound / task.unit:.3g}'
    )
    independent = without_near_repeats(task, consensus)
    evidence = independent.consensus(consensus.model, bound)
    flaw, details = _against_alternatives(independent, evidence, rivals) or _on_its_own(
        independent, evidence, rivals
    )
    if flaw and flaw.status != 'wrong_model' and np.count_nonzero(evidence.inliers) < task.fewest <= count:
        flaw = Refusal('degenerate', 'but they nearly repeat each other')
    if flaw is None:
        return Verdict(None, details)
    only = 'only ' if flaw.status == 'no_consensus' else ''
    return Verdict(flaw._replace(reason=f'{only}{tally}, {flaw.reason}'), details)


def _against_alternatives(task: Task, consensus: Consensus, rivals: bool) -> Verdict | None:
    """A model that fits better refutes the answer if it differs, and else is judged in its place."""
    for other in traits_of(task.problem).alternatives(task, consensus):
        if not fits_better(other.task, other.consensus, task, consensus):
            continue
        flaw, details = _on_its_own(other.task, other.consensus, rivals)
        if other.objection and not (flaw and flaw.status == 'degenerate'):
            flaw = Refusal('wrong_model', f'but {other.objection}')
        elif flaw is None and not _beats_chance(task, consensus):
            flaw = Refusal(
                'no_consensus', 'as the model fits only roughly: raise noise_bound, or leave it out'
            )
        return Verdict(flaw, details | dict(other.details))
    return None


def _on_its_own(task: Task, consensus: Consensus, rivals: bool) -> Verdict:
    sliver = _sliver(task, consensus)
    if not _beats_chance(task, consensus):
        return Verdict(Refusal('no_consensus', sliver or f'which chance explains{_hint(task)}'), {})
    flaw, details = _undetermined(task, consensus)
    if sliver and not (flaw and flaw.status == 'wrong_model'):
        return Verdict(Refusal('no_consensus', sliver), {})
    if flaw is None and rivals:
        flaw = _rivalry(task, consensus)
    return Verdict(flaw and flaw._replace(reason=f'but {flaw.reason}'), details)


def _rivalry(task: Task, consensus: Consensus) -> Refusal | None:
    if (rival := other_group(task, consensus)) and _is_other_answer(task, consensus, rival):
        return Refusal('ambiguous', rival.clause)
    if is_contested(task, consensus):
        return Refusal('ambiguous', 'they are two groups with a model each, and either may be the larger')
    return None


def _is_other_answer(task: Task, consensus: Consensus, rival: Rival) -> bool:
    """A smaller group that fixes no model, such as a watermark, is none."""
    if rival.votes >= rival.against:
        return True
    if not rival.contests(task):
        return False
    rest = task.subset(~consensus.inliers)
    flaw = _undetermined(rest, rest.consensus(rival.consensus.model, rival.consensus.noise_bound)).refusal
    return not (flaw and flaw.status == 'degenerate')


def _undetermined(task: Task, consensus: Consensus) -> Verdict:
    """Whether the inliers fail to fix one model. A reason is a clause."""
    traits = traits_of(task.problem)
    flaw, details = traits.special_case(task, consensus)
    if flaw is None:
        loose = (
            clause
            for deviation, clause in traits.deviations(task, consensus)
            if not deviation <= np.radians(TOLERANCE)
        )
        flaw = next((Refusal('degenerate', clause) for clause in loose), None)
    if flaw is None and (rival := twin(task, consensus)):
        flaw = Refusal('ambiguous', rival.clause)
    return Verdict(flaw, details)


def _hint(task: Task) -> str:
    if task.deadline.passed:
        return '; the deadline cut the search short'
    return '; check noise_bound, or leave it out' if task.noise_range[0] == task.noise_range[1] else ''


def _beats_chance(task: Task, consensus: Consensus) -> bool:
    """At the bound or at one of the largest residuals, since it leaves room for a tail that few rows show."""
    # A known inlier is kept whatever its residual, but is evidence only if it agrees.
    residuals = task.residuals(consensus.model)
    agreeing = residuals[within := residuals <= consensus.noise_bound]
    if len(agreeing) < task.fewest:
        return False
    if significance(task, consensus._replace(inliers=within)) >= SIGNIFICANT:
        return True
    tighter = np.maximum(np.sort(agreeing)[task.fewest - 1 :][::-1][: task.fewest], task.noise_range[0])
    return any(
        significance(task, Consensus(consensus.model, residuals <= bound, bound)) >= SIGNIFICANT
        for bound in tighter
    )


def _sliver(task: Task, consensus: Consensus) -> str | None:
    """A clause, if the bound holds only a sliver of a clear cluster of residuals."""
    least = max(task.fewest, int(np.count_nonzero(consensus.inliers))) / _SLIVER
    if task.problem.size <= least:
        return None
    residuals, widest = task.residuals(consensus.model), task.problem.scale / 2
    noise = estimate_bound(replace(task, noise_range=(min(consensus.noise_bound, widest), widest)), residuals)
    if noise >= widest or np.count_nonzero(residuals <= noise) <= least or not has_edge(residuals, noise):
        return None
    if noise <= task.noise_range[1]:  # No setting is to blame.
        return f'but far more lie within {noise / task.unit:.3g}: the model fits most of them only roughly'
    return f'but the noise reaches {noise / task.unit:.3g}: raise noise_bound, or leave it out'
