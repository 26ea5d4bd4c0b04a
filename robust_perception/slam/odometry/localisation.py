"""In a map: predict, track, and search when tracking fails.

A step returns a new `MapTrack` and changes nothing, so the latest scan can be solved again.
"""

from dataclasses import dataclass, replace

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, orthonormalised, rotated_covariance
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.global_search import search
from robust_perception.scans.preparation import sensor_voxel
from robust_perception.scans.tracking import track
from robust_perception.scans.usability import too_few_points, unusable
from robust_perception.slam.odometry.located import Located
from robust_perception.slam.odometry.prediction import MotionModel, was_carried
from robust_perception.slam.odometry.raw_cloud import RawCloud
from robust_perception.slam.odometry.settings import ScanOdometrySettings


@dataclass(frozen=True, eq=False)
class MapTrack:
    pose: np.ndarray | None = None
    """The sensor in the map, at `time`, which is the middle of the last sweep."""
    time: int = 0
    model: MotionModel = MotionModel()  # noqa: RUF009 - a tuple
    chosen_voxel: float = 0.0
    lost_scans: int = 0

    def predict(self, time: int) -> np.ndarray | None:
        return (
            None if self.pose is None else self.pose @ self.model.predict((time - self.time) / SECOND).motion
        )

    def model_at(self, found: Located, time: int) -> MotionModel:
        # After a loss the robot may have been carried, which is no velocity to go on.
        if self.pose is None or self.lost_scans or time <= self.time:
            return MotionModel()
        motion = inverse(self.pose) @ found.scan_pose
        if found.search and was_carried(motion, found.voxel):
            return MotionModel()
        return self.model.after(motion, (time - self.time) / SECOND, True, np.zeros((6, 6)))


def localise(
    state: MapTrack,
    site: RawCloud,
    cloud: RawCloud,
    time: int,
    guess: np.ndarray | None,
    settings: ScanOdometrySettings,
) -> tuple[MapTrack, Located | Refusal]:
    """Place one scan in the map `site`. With no guess it is searched for."""
    cloud, middle = cloud.moving(state.model.velocity), time + round(cloud.sweep.middle * SECOND)
    if refusal := too_few_points(cloud.usable(settings), 'scan'):
        return state, refusal
    voxel = settings.voxel or state.chosen_voxel or sensor_voxel(cloud.usable(settings))
    if refusal := unusable(cloud.scan(voxel, settings), 'scan'):
        return replace(state, lost_scans=state.lost_scans + 1), refusal
    if refusal := too_few_points(site.usable(settings), 'map'):
        return state, refusal

    # Kept from the first usable scan on, so that the map is not prepared anew for each.
    state = replace(state, chosen_voxel=0.0 if settings.voxel else voxel)
    found = _locate(site, cloud, None if guess is None else guess @ cloud.sweep.to_middle(), voxel, settings)
    if isinstance(found, Refusal):
        return replace(state, lost_scans=state.lost_scans + 1), found
    velocity = state.model_at(found, middle).velocity
    if velocity is not None and cloud.sweep.is_bent_at(velocity, voxel):
        again = _locate(site, cloud.moving(velocity), found.scan_pose, voxel, settings)
        found = found if isinstance(again, Refusal) else again
    model = state.model_at(found, middle)
    cloud = cloud.moving(model.velocity)
    return MapTrack(found.scan_pose, middle, model, state.chosen_voxel), found._replace(
        pose=found.scan_pose @ inverse(cloud.sweep.to_middle()),
        covariance=found.covariance + cloud.sweep.covariances(state.model.velocity, voxel).sum(axis=0),
        velocity=model.velocity,
        velocity_covariance=model.velocity_covariance(
            rotated_covariance(found.covariance, found.scan_pose[:3, :3].T)
        ),
    )


def _locate(
    site: RawCloud, cloud: RawCloud, guess: np.ndarray | None, voxel: float, settings: ScanOdometrySettings
) -> Located | Refusal:
    scan, target = cloud.scan(voxel, settings), site.scan(voxel, settings)
    found = None if guess is None else track(scan, target, guess, settings.min_overlap, settings.max_conflict)
    how = 'tracked' if isinstance(found, Alignment) else 'searched'
    if not isinstance(found, Alignment):
        found = search(scan, target, settings)
    if isinstance(found, Refusal):
        return found
    pose, values = orthonormalised(found.pose), {'overlap': found.overlap, 'conflict': found.conflict}
    return Located(
        pose, found.covariance, cloud, pose, voxel, how, values, found if how == 'searched' else None
    )
