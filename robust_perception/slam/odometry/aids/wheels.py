"""Wheel odometry as an aid. The scans measure its scale, its heading's errors, its clock and its noise.

All of it is a robust regression over the recent steps, so that a stretch of slipping leaves no trace.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import (
    covariance_at,
    inverse,
    rotated_covariance,
    step_between,
    stepped,
    turn_of,
)
from robust_perception.scans.deskewing import velocity_of
from robust_perception.slam.odometry.aids.arrivals import Receipt
from robust_perception.slam.odometry.aids.wheel_stream import WheelStream
from robust_perception.slam.odometry.prediction import Prediction

WHEELS = 'wheels'
_MOST_STEPS, _RECENT_STEPS, _CLOCK_STEPS = 200, 3, 10
# The regression is redone once this share of its steps is new.
_REFIT_SHARE = 0.05
# Prior standard deviations: of the scale, the heading's creep in rad/m, the turns' scale, and the delay in s.
_PRIOR = np.array([0.1, 0.01, 0.1, 0.05])
# The noise after a metre, until this many steps have shown another.
_NOISE, _FEWEST_STEPS = np.repeat([0.05, 0.03], 3), 4
_LEAST_NOISE = np.repeat([0.002, 0.0005], 3)
# A turn of one radian counts as so many metres, and no step as less than the second.
_TURN_LENGTH, _SHORTEST = 0.5, 0.02
_PLANAR = [0, 1, 5]
# Wheels are named as faulty once they are off by this share of their step, and by more than the second in m.
_FAULTY_SHARE, _FAULTY_LENGTH = 0.25, 0.05
_LARGEST_SHARE = 0.5
_GLIMPSE = SECOND // 20
# A node that lags has heard later poses than `replay`. So that both agree, those past this do not count,
# except the first from the scan's stamp on, without which slow wheels would be extrapolated.
_FORESIGHT = SECOND // 10
# The regression finds a delay up to this, and a longer one is an offset.
_LONGEST_DELAY = SECOND // 8
# Of an offset: the sum over the steps of the log of how much better it fits. Three steps can give 9.
_CLOCK_EVIDENCE = 8.0


class _ClockStep(NamedTuple):
    start: int
    end: int
    motion: np.ndarray
    offset: int
    """By the arrivals."""


class WheelStep(NamedTuple):
    """The base's motion between two scans."""

    motion: np.ndarray
    """As the wheels give it, at the delay `delay`."""
    delay: float
    by_delay: np.ndarray
    """Its derivative."""

    def effects(self, motion: np.ndarray) -> np.ndarray:
        """(6, 4): the derivatives of a motion like it by the parameters.

        Only in the plane: most wheels report no roll, pitch or rise, which must not pass for a scale.
        """
        effects, shift = np.zeros((6, 4)), motion[:3, 3]
        effects[:2, 0], effects[5, 1], effects[5, 2] = shift[:2], np.linalg.norm(shift), turn_of(motion)[2]
        effects[:, 3] = self.by_delay
        return effects


class Wheels(NamedTuple):
    parameters: np.ndarray = np.zeros(4)
    covariance: np.ndarray = np.diag(_PRIOR**2)
    noise: np.ndarray = _NOISE
    recent: np.ndarray = np.zeros(6)
    """The mean squares of the last few errors, in metres and radians."""
    fault: str = ''
    offset: int = 0
    """What is added to a scan's stamp to get the wheels'. A small delay is among `parameters` instead."""
    effects: np.ndarray = np.zeros((0, 6, 4))
    errors: np.ndarray = np.zeros((0, 6))
    lengths: np.ndarray = np.zeros(0)
    """Of the steps that scans have measured."""
    unfitted: int = 0
    """So many of those have come since the regression."""
    by_scans: tuple[_ClockStep, ...] = ()

    @property
    def are_proven(self) -> bool:
        return len(self.lengths) >= _FEWEST_STEPS and not self.fault

    def step(self, stream: WheelStream, start: int, end: int) -> WheelStep | None:
        delay = float(self.parameters[3])
        first, last = (each + self.offset + round(delay * SECOND) for each in (start, end))
        horizon = max(last + _FORESIGHT, stream.stamp_from(end + self.offset))
        if (motion := stream.motion(first, last, horizon)) is None:
            return None
        by_delay = np.zeros(6)
        early, late = (stream.motion(each - _GLIMPSE, each, horizon) for each in (first, last))
        if early is not None and late is not None:
            by_delay = velocity_of(late, _GLIMPSE / SECOND) - velocity_of(early, _GLIMPSE / SECOND)
        return WheelStep(motion, delay, by_delay)

    def predict(self, step: WheelStep, base_from_sensor: np.ndarray) -> Prediction:
        # The scales were fitted as shares of the true motion, and now apply to that of the wheels.
        effects, shares = step.effects(step.motion), np.minimum(self.parameters[:3], _LARGEST_SHARE)
        motion = stepped(step.motion, effects[:, :3] @ (shares / (1 - shares)))
        variances = np.maximum(self.noise**2 * _length(motion), self.recent)
        covariance = np.diag(variances) + effects @ self.covariance @ effects.T
        covariance = covariance_at(covariance, motion[:3, :3] @ base_from_sensor[:3, 3])
        motion = inverse(base_from_sensor) @ motion @ base_from_sensor
        return Prediction(WHEELS, motion, rotated_covariance(covariance, base_from_sensor[:3, :3].T))

    def after(self, step: WheelStep, measured: np.ndarray) -> 'Wheels':
        """With a motion of the base that a scan has fixed."""
        length = max(_length(measured), _length(step.motion))
        if (
            length < 2 * _SHORTEST
        ):  # Standing still says nothing of the wheels, and would crowd out what does.
            return self
        error = step_between(step.motion, measured) + step.by_delay * step.delay
        # By the scan's motion: regressed on their own, the wheels' noise would pass for a scale.
        effects, errors, lengths = (
            np.append(old[1 - _MOST_STEPS :], [new], axis=0)
            for old, new in (
                (self.effects, step.effects(measured)),
                (self.errors, error),
                (self.lengths, length),
            )
        )
        parameters, covariance, noise = self.parameters, self.covariance, self.noise
        unfitted = self.unfitted + 1
        if unfitted >= _REFIT_SHARE * len(lengths):
            parameters, covariance, noise = _regression(effects, errors, np.sqrt(lengths)[:, None])
            unfitted = 0
        left = errors[-_RECENT_STEPS:] - effects[-_RECENT_STEPS:] @ parameters
        miss, fault = float(np.linalg.norm(left[-1, _PLANAR] * (1, 1, _TURN_LENGTH))), ''
        if miss > max(_FAULTY_SHARE * length, _FAULTY_LENGTH):
            fault = f'the wheels are set aside: they are {miss:.2f} m off in a step of {length:.2f} m'
        return self._replace(
            parameters=parameters,
            covariance=covariance,
            noise=noise,
            recent=np.mean(left**2, axis=0),
            fault=fault,
            unfitted=unfitted,
            effects=effects,
            errors=errors,
            lengths=lengths,
        )

    def with_clock(self, stream: WheelStream, step: tuple[int, int, np.ndarray], scan: Receipt) -> 'Wheels':
        """Another offset is taken if the scans' motion bears it out: none, or that of the arrivals.

        `step` has two scans' stamps and the base's motion between them, and `scan` is the second.
        """
        by_arrival = stream.arrivals.offset(scan)
        newest = _ClockStep(*step, self.offset if by_arrival is None else by_arrival)
        steps = (*self.by_scans[1 - _CLOCK_STEPS :], newest)
        # The median, as one late scan is no offset.
        guesses = 0, statistics.median_low(each.offset for each in steps)
        others = [each for each in guesses if abs(each - self.offset) > _LONGEST_DELAY]
        for offset in others if len(steps) >= _RECENT_STEPS else ():
            misfits = _misfits(stream, steps, offset)
            evidence = np.log(_misfits(stream, steps, self.offset) / misfits).sum()
            if evidence > _CLOCK_EVIDENCE and np.median(misfits) < _FAULTY_SHARE:
                return Wheels(offset=offset, by_scans=steps)
        return self._replace(by_scans=steps)


def _length(motion: np.ndarray) -> float:
    return (
        math.hypot(*motion[:3, 3].tolist()) + _TURN_LENGTH * math.hypot(*turn_of(motion).tolist()) + _SHORTEST
    )


def _misfits(stream: WheelStream, steps: tuple[_ClockStep, ...], offset: int) -> np.ndarray:
    """The share of each step by which the wheels miss it, between the least that counts and all of it."""
    shares = []
    for start, end, measured, _ in steps:
        motion = stream.motion(start + offset, end + offset)
        miss = np.inf if motion is None else _length(inverse(motion) @ measured) - _SHORTEST
        shares.append(miss / _length(measured))
    return np.clip(shares, _FAULTY_SHARE / 5, 1.0)


def _regression(
    effects: np.ndarray, errors: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Under Cauchy's weights, with each axis's noise from its median error."""
    effects, errors, parameters = effects / roots[:, :, None], errors / roots, np.zeros(4)
    for _ in range(3):
        left = errors - effects @ parameters
        typical = np.sort(np.abs(left), axis=0)[len(left) // 2] / 0.6745
        noise = np.maximum(typical, _NOISE if len(left) < _FEWEST_STEPS else _LEAST_NOISE)
        trust = 1 / (1 + np.mean((left / noise)[:, _PLANAR] ** 2, axis=1) / 4)
        weighted = (effects * (trust[:, None] / noise**2)[:, :, None]).reshape(-1, 4)
        covariance = np.linalg.inv(weighted.T @ effects.reshape(-1, 4) + np.diag(_PRIOR**-2))
        parameters = covariance @ weighted.T @ errors.ravel()
    return parameters, covariance, noise
