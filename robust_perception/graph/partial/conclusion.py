"""The solved joint problem as a belief, in which each part has its first pose where it was."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from robust_perception.graph import lie
from robust_perception.graph.belief import Belief, anchor_poses
from robust_perception.graph.partial.fit import PartialFit, WorldFrame
from robust_perception.graph.partial.levelling import measure_heading
from robust_perception.graph.partial.measurements import Split, sigmas_of
from robust_perception.graph.partial.placing import Placing
from robust_perception.graph.partial.run_filter import MEMORY, WANDER
from robust_perception.graph.partial.terms import Kind, Terms, receiver_of
from robust_perception.graph.posterior_samples import SAMPLES, PoseSamples
from robust_perception.graph.robust.noise import ODOMETRY


def unfitted(belief: Belief, placings: Mapping[int, Placing], split: Split) -> PartialFit:
    """With nothing accepted."""
    priors, landmarks = belief.graph.priors, belief.graph.landmarks
    undecided, count = np.zeros(len(priors or ()), bool), len(landmarks.keys) if landmarks else 0
    for first, each in placings.items():
        is_open = not each.refusal and not each.has_heading
        undecided[split.positions.rows[belief.parts[split.positions.places] == first]] = is_open
    return PartialFit(
        np.zeros(len(undecided), bool),
        undecided,
        np.zeros(len(landmarks.edges) if landmarks else 0, bool),
        np.full((count, 3), np.nan),
        np.zeros(count, int),
        refusals={first: each.refusal for first, each in placings.items() if each.refusal},
    )


def concluded(belief: Belief, terms: Terms, placings: Mapping[int, Placing], split: Split) -> Belief:
    """The parts that the priors place with their heading become one. Any but the first needs two minutes."""
    fit, joint, count = unfitted(belief, placings, split), terms.joint, len(belief.poses)
    positions, tilts, attitudes, observations = (
        kind.measured.take(terms.weights_of(kind) > 0) for kind in terms.kinds
    )
    # A prior of a whole pose needs both its halves.
    halves = np.bincount(np.concatenate([each.rows for each in split]), minlength=len(fit.priors))
    held = np.bincount(np.concatenate([positions.rows, tilts.rows, attitudes.rows]), minlength=len(halves))
    fit.priors[:], fit.observations[observations.rows] = (held == halves) & (held > 0), True

    def parts_of(places: np.ndarray) -> set[int]:
        return set(belief.parts[places].tolist())

    sideways, upwards = (
        parts_of(positions.places[each < np.inf]) for each in sigmas_of(positions.whitening).T
    )
    headed = parts_of(attitudes.places[measure_heading(attitudes)]) | {
        first for first in sideways if placings[first].has_heading
    }
    home = belief.parts[belief.graph.edges.min()]
    placed, joined = (
        parts_of(np.concatenate([positions.places, tilts.places, attitudes.places])),
        sorted(first for first in sideways & headed if first == home or not placings[first].is_brief),
    )
    parts = np.where(np.isin(belief.parts, joined), joined[:1] or 0, belief.parts)

    solved, axes = joint.poses[1 : count + 1], joint.stack.axes
    noise = np.ones(joint.sigmas.shape)
    noise[joint.stack.span(terms.damping)] = 0.0
    noise[joint.stack.span(terms.gauge)] = np.isin(terms.gauge.ends[:, 1:] - 1, list(sideways)) * (axes >= 3)
    samples = joint.samples(noise)[1 : count + 1]
    firsts = np.unique(parts)
    to_map = np.zeros((count, 4, 4))
    to_map[firsts] = anchor_poses(belief.graph, firsts) @ np.linalg.inv(solved[firsts])
    for first in placed.intersection(firsts.tolist()):
        own = np.zeros((6, SAMPLES))
        own[axes] = samples[first]
        flags = first in sideways, first in headed, first in upwards and len(axes) == 6
        fit.frames[first] = WorldFrame(np.linalg.inv(to_map[first]), own, *flags)
    relative = (
        samples - lie.adjoints(np.linalg.inv(solved) @ solved[parts])[:, axes[:, None], axes] @ samples[parts]
    )

    nodes = terms.damping.ends[:, 1]
    for row in np.flatnonzero(
        np.isin(nodes, terms.observations.term.ends[terms.weights_of(terms.observations) > 0, 1])
    )[::-1]:
        place, part = terms.landmark_places[row], parts[terms.landmark_parts[row]]
        fit.landmarks[place], fit.landmark_parts[place] = (
            (to_map[part] @ joint.poses[nodes[row], :, 3])[:3],
            part,
        )
    fit.noise.update(_noise(terms, placings))
    sigmas, steps = belief.sigmas.copy(), joint.sigmas[joint.stack.span(terms.edges)][terms.is_odometry]
    sigmas[ODOMETRY] *= steps[0] if len(steps) else 1.0
    return replace(
        belief,
        poses=to_map[parts] @ solved,
        parts=parts,
        samples=PoseSamples(relative.astype(np.float32), np.arange(count)),
        sigmas=sigmas,
        partial=fit,
    )


def _noise(terms: Terms, placings: Mapping[int, Placing]) -> dict[str, float]:
    """As docs/graphs.md lists it."""

    def real(kind: Kind) -> float:
        return terms.deviation_of(kind) / kind.measured.precision

    kinds = {'gravity': terms.tilts, 'attitude': terms.attitudes, 'observation': terms.observations}
    found = {name: real(kind) for name, kind in kinds.items() if terms.weights_of(kind).any()}
    if receiver := receiver_of(placings):
        noise = receiver.noise[0]
        found |= {
            'white': float(np.median(receiver.white[:, 0])),
            'wander': float(noise[WANDER]),
            'wander_seconds': float(noise[MEMORY]),
        }
    return found
