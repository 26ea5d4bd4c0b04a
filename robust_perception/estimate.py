"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Refusal(NamedTuple):
    """Why well-formed input supports no answer."""

    status: str
    reason: str


class Verdict(NamedTuple):
    refusal: Refusal | None
    details: dict[str, Any]
    """What judging found out that a user may want."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A model and how far to trust it. docs/python.md describes each field."""

    status: str
    reason: str
    inliers: np.ndarray = field(repr=False)
    model: np.ndarray | None = None
    noise_bound: float | None = None
    covariance: np.ndarray | None = field(default=None, repr=False)
    certified: bool = False
    gap: float | None = None
    seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return self.status == 'ok'
