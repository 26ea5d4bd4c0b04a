"""One scan's step in a map: odometry moves the belief, and the map corrects it."""

from dataclasses import dataclass, replace

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, rotated_covariance
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.planar import flatness
from robust_perception.scans.preparation import sensor_voxel
from robust_perception.scans.usability import unusable
from robust_perception.slam.backend.odometry_track import step_information
from robust_perception.slam.localisation.filter import Belief, Corrected, afresh, corrected, settled
from robust_perception.slam.localisation.matcher import Miss, SiteMatcher
from robust_perception.slam.localisation.matching import CloudSiteMatcher
from robust_perception.slam.localisation.planar_matching import PlanarSiteMatcher, confirms
from robust_perception.slam.localisation.recent_views import RecentViews
from robust_perception.slam.localisation.sites import Site
from robust_perception.slam.localisation.vicinity import NO_FIXES, Vicinity
from robust_perception.slam.odometry.located import Located
from robust_perception.slam.odometry.prediction import MotionModel
from robust_perception.slam.odometry.raw_cloud import RawCloud
from robust_perception.slam.odometry.scan_tracking import STALE, Tracker
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.track import Taken, Track


@dataclass(frozen=True, eq=False)
class MapTrack:
    belief: Belief = Belief()  # noqa: RUF009 - a tuple
    odometry: Track | None = None
    time: int = 0
    """Both are at the middle of the last sweep."""
    matched: int = 0
    """When the map last gave the pose."""
    hint: np.ndarray | None = None
    """Where the user says the base is."""
    chosen_voxel: float = 0.0
    lost_scans: int = 0
    recent: RecentViews = RecentViews()  # noqa: RUF009 - a tuple
    unfound: Refusal | None = None
    """What came of the last 2D scan, if that left no hypothesis."""
    vicinity: Vicinity = NO_FIXES
    fix_use: str = 'none'
    """The part that fixes have in the search, or had in that which gave the pose."""


def localise(
    state: MapTrack,
    site: Site,
    tracker: Tracker,
    taken: Taken,
    settings: ScanOdometrySettings,
    searches: bool = False,
    fix: Fix | None = None,
) -> tuple[MapTrack, Located | Refusal]:
    """`searches` skips tracking. `fix` is a recent one."""
    if refusal := taken.cloud.too_few(settings):
        return state, refusal
    if taken.cloud.is_planar != site.is_planar:
        scan, of_map = ('3D', '2D') if site.is_planar else ('2D', '3D')
        return state, Refusal('degenerate', f'the scan is {scan}, and the map is {of_map}')
    time, before, own = taken.middle[0], state.odometry, replace(settings, restart_after=0)
    track, step = tracker.step(before, taken, own)
    if isinstance(step, Refusal) and step.status == STALE:
        return state, step
    is_guess = not before or isinstance(step, Refusal)
    if before and track and not is_guess:
        motion = inverse(before.scene.start) @ track.scene.start
        covariance = np.linalg.inv(step_information(motion, before.drift.walk, track.drift.walk))
        covariance = rotated_covariance(covariance, taken.sensor_from_base[:3, :3])
    else:  # The map may still have the scan, so odometry begins again at once.
        _, motion, covariance = (before.model if before else MotionModel()).predict(
            (time - state.time) / SECOND
        )
        track, step = tracker.step(None, taken, own) if before else (track, step)
    cloud = step.cloud if isinstance(step, Located) else taken.cloud
    # Kept from the first usable scan on, so that the map is not prepared anew for each.
    voxel = settings.voxel or site.voxel or state.chosen_voxel or _own_voxel(cloud, settings)
    vicinity = state.vicinity.after(None if is_guess else motion, time, fix, site)
    belief, state = (
        state.belief.moved(motion, covariance, is_guess),
        replace(state, odometry=track, time=time, vicinity=vicinity),
    )
    if site.is_planar:
        is_tied = not is_guess and isinstance(step, Located) and step.how != 'predicted'
        state = state if is_tied else replace(state, recent=RecentViews())
        state, matcher = _planar_matcher(state, site, cloud, voxel, inverse(taken.sensor_from_base), settings)
    else:
        prepared = cloud.scan(voxel, settings)
        matcher = unusable(prepared, 'scan') or CloudSiteMatcher(
            site, prepared, cloud.usable(settings), settings
        )

    found: Alignment | Miss | Refusal
    refusal = matcher if isinstance(matcher, Refusal) else None
    if isinstance(matcher, Refusal):
        found = (
            Miss(matcher.reason) if belief.held and not belief.open and not belief.held.is_guess else matcher
        )
    elif state.unfound and not state.recent.is_worth_a_search and state.hint is None and not searches:
        found = state.unfound
    else:
        hint = state.hint
        hint = None if hint is None else hint @ inverse(taken.sensor_from_base) @ cloud.sweep.to_middle()
        is_sought = not belief.held and hint is None  # Fixes have no say on a pose that has been given out.
        belief, found = _corrected(belief, matcher, hint, searches, vicinity if is_sought else NO_FIXES)
        if is_sought:
            use = _fix_use(fix, vicinity, state.belief, belief)
            state = replace(state, fix_use=use, vicinity=vicinity._replace(searches=vicinity.searches + 1))
        elif hint is not None:
            state = replace(state, fix_use='none')
        state = replace(state, chosen_voxel=0.0 if settings.voxel else voxel)
    if belief.held and not isinstance(found, Alignment) and belief.held.sigma > settings.max_uncertainty:
        reason = f'the pose is past max_uncertainty, and the map does not give it: {found.reason}'
        belief, found = (
            belief._replace(held=None),
            Refusal(refusal.status if refusal else 'no_consensus', reason).with_figures(**found.figures),
        )
    if belief.held and belief.held.is_guess and refusal:  # Nothing carries it.
        belief = belief._replace(held=None)
    if state.belief.held and not belief.held:  # The older views may be of another place.
        state = replace(state, recent=state.recent.since_confirmed())
    elif isinstance(matcher, PlanarSiteMatcher) and isinstance(found, Alignment):
        # A search weighs the submap, and only the scan on its own can confirm the place.
        alone = matcher.tracked(found.pose, found.covariance) if searches else found
        if confirms(alone, settings):
            state = replace(state, recent=state.recent._replace(unconfirmed=0))
    if isinstance(found, Refusal):
        if belief.open:
            found = found.with_figures(overlap=max(each.overlap for each in belief.open))
        found = found.with_figures(voxel=voxel)
        unfound = found if site.is_planar and not (refusal or belief.held or belief.open) else None
        return replace(state, belief=belief, lost_scans=state.lost_scans + 1, unfound=unfound), found
    held = belief.held
    assert held

    located = (
        step
        if isinstance(step, Located)
        else Located(np.eye(4), np.zeros((6, 6)), cloud, cloud.sweep.to_middle(), voxel, '')
    )
    sweep = cloud.moving(located.velocity).sweep.covariances(before.model.velocity if before else None, voxel)
    located = located._replace(
        pose=held.pose @ inverse(located.scan_pose) @ located.pose,
        covariance=held.covariance + sweep.sum(axis=0),
        scan_pose=held.pose,
        voxel=voxel,
        reference_pose=np.eye(4),
    )
    state = replace(state, belief=belief, hint=None, lost_scans=0, unfound=None)
    return replace(state, matched=time) if isinstance(found, Alignment) else state, _described(located, found)


def _own_voxel(cloud: RawCloud, settings: ScanOdometrySettings) -> float:
    return flatness.LASER_VOXEL if cloud.is_planar else sensor_voxel(cloud.usable(settings))


def _planar_matcher(
    state: MapTrack,
    site: Site,
    cloud: RawCloud,
    voxel: float,
    mounting: np.ndarray,
    settings: ScanOdometrySettings,
) -> tuple[MapTrack, SiteMatcher | Refusal]:
    scan, pose = (
        cloud.planar_scan(voxel, settings),
        state.odometry.scene.start if state.odometry else np.eye(4),
    )
    if refusal := flatness.unusable(scan, 'scan'):
        return state, refusal
    recent = state.recent.after(pose, scan)
    matcher = PlanarSiteMatcher(site.lines(voxel), scan, recent, mounting[2, 3], settings)
    return replace(state, recent=recent), matcher


def _corrected(
    belief: Belief, matcher: SiteMatcher, hint: np.ndarray | None, searches: bool, vicinity: Vicinity
) -> Corrected:
    if hint is not None and not searches and (found := matcher.hinted(hint)):
        return settled([found], matcher)
    return (afresh if searches else corrected)(belief, matcher, vicinity)


def _fix_use(fix: Fix | None, vicinity: Vicinity, before: Belief, after: Belief) -> str:
    if after.held and vicinity.bears_out(after.held.pose):  # noqa: SIM102
        if any(vicinity.speaks_against(each.pose) for each in (*before.open, *before.ruled_out)):
            return 'decided'
    return 'searched_near' if vicinity.circle else 'off_map' if fix else 'none'


def _described(located: Located, found: Alignment | Miss) -> Located:
    values = {name: located.values[name] for name in ('aids',) if name in located.values}
    doubts = {kind: words for kind, words in located.doubts.items() if kind != 'pose'}
    if isinstance(found, Miss):
        doubts['pose'] = f'odometry carries the pose, as the map does not give it: {found.reason}'
        return located._replace(
            how='predicted', values={**values, **found.figures}, doubts=doubts, search=None
        )
    values.update(overlap=found.overlap, conflict=found.conflict)
    how, search = ('tracked', None) if found.solved_by == 'tracked' else ('searched', found)
    return located._replace(how=how, values=values, doubts=doubts, search=search)
