"""What satellite fixes leave in a map: its datum, and one accepted fix for each keyframe.

A later run solves its graph with the stored fixes, so that the old runs keep their shape. Where that solve's
datum is not known here, the stored one is fitted to the new poses, and its deviation grows by their misfit.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from robust_perception.geometry.geodesy import Georeference
from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.io.map_database import MapContents
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.slam.backend.stored_graph import JudgedFixes, reading_of
from robust_perception.slam.map.keyframes import Keyframe
from robust_perception.slam.timeline import Timeline

# In metres: how far from an earlier run's keyframe a fix may be fastened to it.
_LONGEST_LEVER = 10.0
# A pose's origin and the tips of its axes, so that poses in a line still fix the turn about it.
_TRIAD = np.vstack([np.eye(3, 4), np.ones(4)])


def datum_of(
    poses: dict[str, np.ndarray], judged: JudgedFixes | None, earlier: MapContents
) -> Georeference | None:
    """The back end's. If that has not been heard, or has nothing to say, the stored one follows its poses."""
    if judged and (judged.earth or judged.is_refuted):
        return judged.earth
    shared = [key for key in earlier.poses if key in poses]
    if not earlier.earth or not shared:
        return None
    old, new = (np.vstack([(each[key] @ _TRIAD)[:3].T for key in shared]) for each in (earlier.poses, poses))
    turn = Rotation.align_vectors(old - old.mean(axis=0), new - new.mean(axis=0))[0].as_matrix()
    old_from_new = make_pose(turn, old.mean(axis=0) - turn @ new.mean(axis=0))
    bend = np.sqrt(np.mean(np.sum((transform(old_from_new, new) - old) ** 2, axis=1)))
    earth_from_map, has_height, sigma = earlier.earth
    return Georeference(earth_from_map @ old_from_new, has_height, float(np.hypot(sigma, bend)))


def fastened_fixes(
    keyframes: Sequence[Keyframe],
    poses: dict[str, np.ndarray],
    judged: JudgedFixes,
    timeline: Timeline,
    stored: Sequence[Fix],
) -> list[Fix]:
    """For the keyframes that have no `stored` one. No fix is given twice."""
    taken, keys, found = set(map(reading_of, stored)), {each.key for each in stored}, []
    earlier = {each.key: poses[each.key] for each in keyframes if not each.visit and each.key in poses}
    for fix in (*_on_trails(keyframes, judged, timeline), *_beside(earlier, judged)):
        if fix.key not in keys and reading_of(fix) not in taken:
            keys.add(fix.key)
            taken.add(reading_of(fix))
            found.append(fix)
    return found


def _on_trails(keyframes: Sequence[Keyframe], judged: JudgedFixes, timeline: Timeline) -> Iterator[Fix]:
    """The last fix on the way to each of this run's. Odometry gives the lever, so they need not be linked."""
    times = ((timeline.translate(each.stamp, judged.steps), row) for row, each in enumerate(judged.accepted))
    timed = sorted((time, row) for time, row in times if time is not None)
    for keyframe in keyframes:
        if (visit := keyframe.visit) and (after := bisect_right(timed, visit.time, key=lambda each: each[0])):
            time, row = timed[after - 1]
            if (base := visit.trail.at(time)) is not None:
                fix = judged.accepted[row]
                lever = transform(inverse(visit.pose) @ base, fix.lever[None])[0]
                yield fix._replace(key=keyframe.key, lever=lever)


def _beside(poses: dict[str, np.ndarray], judged: JudgedFixes) -> Iterator[Fix]:
    """The nearest fix to each pose. A known place gets no new keyframe, and would else keep no fix."""
    rows = np.flatnonzero(~np.isnan(judged.antennas[:, 0]))
    if not len(rows) or not poses:
        return
    positions = [each[:3, 3] for each in poses.values()]
    distances, nearest = cKDTree(judged.antennas[rows]).query(positions)
    for (key, pose), distance, row in zip(poses.items(), distances, rows[nearest], strict=True):
        if distance < _LONGEST_LEVER:
            lever = transform(inverse(pose), judged.antennas[row, None])[0]
            yield judged.accepted[row]._replace(key=key, lever=lever)
