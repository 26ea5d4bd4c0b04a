"""Whether odometry that was found in a bag is of any use. `replay` and bag.launch.py both ask."""

from dataclasses import replace

from robust_perception.io.bags.reader import Bag, Topic
from robust_perception.replay.recording import Recording
from robust_perception.slam.measurements import LidarScan, OdometryPose
from robust_perception.slam.places.keyframe_selection import KeyframeSelector
from robust_perception.slam.places.settings import PlaceSettings


def useless_odometry(bag: Bag, span: tuple[int, int], topics: dict[str, Topic], places: PlaceSettings) -> str:
    """A warning if it places no scan, as when it runs on another clock."""
    if not topics.keys() >= {'points', 'odom'}:
        return ''
    recording = Recording(bag, topics, *span)
    # With these two no solver has to load.
    selector = KeyframeSelector(replace(places, voxel=1.0, deskew=False), recording.mishaps.add)
    selector.frames = recording.frames
    for each in recording.measurements():
        if isinstance(each, LidarScan) and selector.add_scan(each):
            return ''
        if isinstance(each, OdometryPose) and selector.add_odometry(each):
            return ''
    if selector.finish() or not (why := recording.mishaps.first.get('unplaced_scans')):
        return ''
    return f'{topics["odom"].name} places no scan ({why}), so the scans were registered instead'
