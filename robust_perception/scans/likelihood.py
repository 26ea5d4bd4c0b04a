"""One score for a pose: the log of how much likelier its evidence is if it is true than if it is wrong.

Points are far from independent, so the model is of their shares, and their number plays no part.

- Agreement, a. Two scans may share any part of a scene, so under a true pose a is uniform. Under a wrong one
  its density falls as a power, since a search finds some surfaces that fit. The ratio is (a / a0) ** k.
- Contradiction, c. Under a wrong pose it is spread about w, the mean of this pair's other hypotheses.
  Under a true pose only moving things and foliage are seen through, so it is exponential, with the much
  smaller mean w / s. The ratio is proportional to exp(-s c / w).
- Unseen points only dilute a. A wrong pose may also turn the views apart, so that neither checks the other.
  The more of the hypotheses escape like that, the less escaping earns, and if all do the second ratio is 1.

The constants are a logistic regression on real pairs of scans, rounded. Those of the wrong hypotheses,
and the reward for escaping, were then set on real pairs and ray-cast rooms.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.scans.evidence import Evidence

_CHANCE_AGREEMENT, _POWER = 0.1, 3.6
# The log of the second ratio at c = 0, for each scan that is a view.
_UNCONTRADICTED = 3.1
# s is this over `max_conflict`, so a user who expects more of the scene to move is charged less for it.
_STRICTNESS = 3.9
# Counts as one more wrong hypothesis, and stands in for those that a pair lacks of the fewest.
_USUAL_CONTRADICTION, _FEWEST_WRONG = 0.3, 3
# A pose well under the first has escaped. One over the second is absurd, and must not excuse a near miss.
_ESCAPING, _MOST_CONTRADICTION = 0.003, 0.4


class Score(NamedTuple):
    against_chance: float
    against_rivals: float
    """Between two sensors, agreement beyond chance may only mean that a pose puts them closer together."""


def scores(hypotheses: list[Evidence], views: int, max_conflict: float) -> list[Score]:
    """Of the hypotheses for one pair of scans, so many of which are single views."""
    agreements, contradictions = np.array([(each.agreement, each.contradiction) for each in hypotheses]).T
    surface = _POWER * np.log(np.maximum(agreements, 1e-9) / _CHANCE_AGREEMENT)

    wrong = np.minimum(np.sort(contradictions)[1:], _MOST_CONTRADICTION)
    wrong = np.append(wrong, [_USUAL_CONTRADICTION] * (_FEWEST_WRONG - len(wrong)))
    total = wrong.sum() + _USUAL_CONTRADICTION
    caught = 1 - np.exp(-wrong / _ESCAPING).sum() / (len(wrong) + 1)
    empty_space = views * _UNCONTRADICTED * caught * wrong.sum() / total
    empty_space -= _STRICTNESS / max_conflict * contradictions / (total / (len(wrong) + 1))

    capped = np.minimum(surface, 0) if views == 2 else surface
    return list(map(Score, (surface + empty_space).tolist(), (capped + empty_space).tolist()))
