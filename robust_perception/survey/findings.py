"""A placing in words: why a scan is left out, what became of each pair, and what to be wary of."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from robust_perception.graph.optimize import edge_residuals
from robust_perception.survey.adjustment import Adjustment, pose_graph
from robust_perception.survey.assembly import LEAST_VOTES, WITNESS_STEPS
from robust_perception.survey.outcome import PairVerdict
from robust_perception.survey.pairs import WHOLE_VOTE, Pair, Pairs
from robust_perception.survey.placing import Placing
from robust_perception.survey.repetition import TWIN_OVERLAP

_MOST_NAMED = 4


def why_unplaced(pairs: Pairs, placing: Placing, scan: int) -> str:
    groups = placing.assembly.groups
    group = np.flatnonzero(groups == groups[scan]).tolist()
    leaving = [pair for ends, pair in pairs.found.items() if (ends[0] in group) != (ends[1] in group)]
    if len(group) > 1:
        others = _named(pairs, [each for each in group if each != scan])
        return f'it fits {others}, but no trustworthy pair joins these {len(group)} scans to the survey'
    if leaving:
        best = max(leaving, key=lambda pair: pair.overlap)
        return f'it fits {_named(pairs, [sum(best.ends) - scan])}, but {_fault(placing, best)}'
    refusals = [(ends, reason) for ends, reason in pairs.refused.items() if scan in ends]
    if not refusals:
        return 'there is no other usable scan'
    ends, reason = refusals[0]
    tried = f'it fits none of the {len(refusals)} scans tried. ' * (len(refusals) > 1)
    return f'{tried}{"With" if tried else "with"} {_named(pairs, [sum(ends) - scan])}, {reason}'


def pair_verdicts(pairs: Pairs, placing: Placing) -> list[PairVerdict]:
    adjustment, links = placing.adjustment, placing.assembly.links
    accepted = adjustment.accepted if adjustment else []
    listed = sorted((links | pairs.found).values(), key=lambda pair: sorted(pair.ends))
    residuals = _residuals(pairs, adjustment, listed) if adjustment else {}
    verdicts = []
    for pair in listed:
        origin = 'found by search' if pair.searched else 'predicted and checked'
        note = f'{origin}, {pair.overlap:.0%} overlap'
        if pair not in accepted:
            note += f'; {_fault(placing, pair)}'
        first, second = (pairs.stations[end].source.name for end in sorted(pair.ends))
        verdicts.append(
            PairVerdict(first, second, pair in accepted, residuals.get(pair, np.nan), pair.overlap, note)
        )
    return verdicts


def cautions(pairs: Pairs, placing: Placing) -> list[str]:
    if (adjustment := placing.adjustment) is None:
        sparse = len(pairs.scans) > 1 and not pairs.repetition.repeats.any()
        return ['sparse scans that stand far apart may need a larger voxel'] * sparse
    words = []
    for cut in placing.cuts:
        if cut.links == 1 and len(adjustment.members) > 2:
            sides = [
                [each for each in adjustment.members if cut.side[each] == side] for side in (True, False)
            ]
            first, second = (_named(pairs, [end]) for end in cut.joint.ends)
            words.append(
                f'only the pair of {first} and {second}, with {cut.joint.overlap:.0%} overlap, '
                f'holds {_named(pairs, min(sides, key=len))}: no other pair checks it'
            )
    if repeating := _ends([link for link in adjustment.accepted if pairs.repetition.leniency(link.ends) < 1]):
        words.append(
            f'the scene repeats itself around {_named(pairs, repeating)}: where two repeats are exactly '
            'alike, a scan can be put in the wrong one, so check the map'
        )
    if twins := _ends([link for link in adjustment.accepted if link.overlap >= TWIN_OVERLAP]):
        words.append(
            f'{_named(pairs, twins)} each see almost the same as another scan: unless those were taken '
            'side by side, they are from rooms that look alike, and are wrongly placed'
        )
    if clashes := _distant_clashes(pairs, placing, adjustment):
        first, second = (_named(pairs, [end]) for end in clashes[0])
        words.append(
            f'{first} and {second} contradict each other, and only a long chain of pairs joins them: it has '
            f'drifted, or one of its pairs is wrong. Pairs of scans that clash so: {len(clashes)}'
        )
    return words


def _ends(links: list[Pair]) -> list[int]:
    return sorted({end for link in links for end in link.ends})


def _distant_clashes(pairs: Pairs, placing: Placing, adjustment: Adjustment) -> list[tuple[int, int]]:
    routes = {scan: placing.assembly.routes(scan) for scan in adjustment.members}
    clashes = []
    for one, other in combinations(adjustment.members, 2):
        if routes[one][other].steps > WITNESS_STEPS:
            ends = pairs.ends(one, other)
            pose = adjustment.between(*ends)
            if pairs.nearness(ends, pose) >= WHOLE_VOTE and pairs.contradicts(pairs.check(ends, pose)):
                clashes.append(ends)
    return clashes


def _residuals(pairs: Pairs, adjustment: Adjustment, listed: list[Pair]) -> dict[Pair, float]:
    inside = [pair for pair in listed if set(pair.ends) <= set(adjustment.members)]
    graph = pose_graph(pairs, adjustment.members, inside, [False] * len(inside))
    return dict(zip(inside, edge_residuals(replace(adjustment.belief, graph=graph)).tolist(), strict=True))


def _fault(placing: Placing, pair: Pair) -> str:
    """Why a pair is not part of the survey."""
    assembly, members = placing.assembly, placing.adjustment.members if placing.adjustment else []
    if pair.ends in assembly.links:
        return 'the pose graph rejects it' if pair.ends[0] in members else 'its scans are not placed'
    if pair.ends in placing.barred:
        return placing.barred[pair.ends]
    if assembly.groups[pair.ends[0]] == assembly.groups[pair.ends[1]]:
        return 'the other pairs give another pose'
    return (
        f'that pair alone is too weak: it needs {LEAST_VOTES * WHOLE_VOTE:.0%} overlap, or others that agree'
    )


def _named(pairs: Pairs, scans: list[int]) -> str:
    names = ', '.join(pairs.stations[each].source.name for each in scans[:_MOST_NAMED])
    return names + f' and {len(scans) - _MOST_NAMED} more' * (len(scans) > _MOST_NAMED)
