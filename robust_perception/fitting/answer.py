"""An accepted consensus in the form that users get."""

from dataclasses import replace

from robust_perception.estimate import Estimate
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.problems.rows import RowProblem


def answered(found: Estimate, task: Task, consensus: Consensus) -> Estimate:
    """With its model and covariance."""
    problem, details = task.problem, found.details
    traits = traits_of(problem)
    task, consensus = traits.corrected(task, consensus)
    covariance, model = traits.covariance(task, consensus), consensus.model
    if isinstance(problem, RowProblem):
        model, details = problem.presented(model), details | problem.describe(model, consensus.inliers)
    return replace(found, model=model, covariance=covariance, details=details)
