"""What every solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np


class _Cause(NamedTuple):
    status: str
    reason: str


class Refusal(_Cause):
    """Why well-formed input supports no answer. It unpacks as its status and its reason."""

    figures: Mapping[str, float] = MappingProxyType({})
    """What was measured on the way, for `details` and diagnostics."""

    def with_figures(self, **figures: float) -> 'Refusal':
        refusal = Refusal(*self)
        refusal.figures = {**self.figures, **figures}
        return refusal

    def extended(self, words: str) -> 'Refusal':
        return Refusal(self.status, self.reason + words).with_figures(**self.figures)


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
