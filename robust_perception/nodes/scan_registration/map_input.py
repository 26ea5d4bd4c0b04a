"""The map that the scan node localises in: from `map_file`, or from a cloud on the topic `map`."""

import os
from functools import partial
from pathlib import Path

from sensor_msgs.msg import PointCloud2

from robust_perception.errors import InputError
from robust_perception.io.files import confined
from robust_perception.io.messages.fields import frame_name
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.nodes.grid_output import GridOutput
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.nodes.topic_watch import TopicWatch
from robust_perception.nodes.worker import Job
from robust_perception.parameters.declarations import ScanNodeSettings
from robust_perception.slam.localisation.sites import CloudSite, KeyframeSite, Site, read_site
from robust_perception.slam.map.assembled import AssembledMap
from robust_perception.slam.map.settings import MapSettings
from robust_perception.slam.odometry.scan_odometry import ScanOdometry

_CLOUD = 'sensor_msgs/msg/PointCloud2'


class MapInput:
    def __init__(self, node: SolverNode[ScanNodeSettings], core: ScanOdometry, redo: Job) -> None:
        self._node, self._core, self._redo = node, core, redo
        self._launch_file, self._listens = node.settings.map_file, False
        self._grid: GridOutput | None = None
        self._drawn: tuple[object, ...] = ()
        self.drawer = node.new_worker()
        if self._launch_file:
            node.worker.command(self._load_first)

    def advertise(self) -> None:
        settings = self._node.settings
        self._grid = GridOutput(self._node.output) if settings.nav2 and settings.reference == 'map' else None
        self._drawn = ()

    def subscribe(self) -> None:
        self._listens = False
        self.adapt()

    def adapt(self) -> None:
        """Nav2 has a grid on `map`, so a node with a file stays off it until a cloud is there."""
        node, settings = self._node, self._node.settings
        if self._listens or settings.nav2:
            self._show_grid()
            return
        publishers = node.get_publishers_info_by_topic(TopicWatch.of(node, 'map', PointCloud2).name)
        if not settings.map_file or any(each.topic_type == _CLOUD for each in publishers):
            self._listens = True
            for qos in (LATCHED, 1):  # A map server latches its map, and a bag or a script may not.
                node.input(PointCloud2, 'map', self._on_map, qos)

    def load(self, settings: ScanNodeSettings) -> None:
        """Read here, so that a bad file is refused with its cause. Setting the same name reloads it."""
        site = read_site(self._path(settings.map_file)) if settings.map_file else None
        self._node.diagnostics.fault('map', None)
        self._node.worker.command(partial(self._core.set_site, site), replacing='map')

    def _path(self, name: str) -> Path:
        """Whoever launched the node may name any file, and a DDS peer only that one or one in the folder."""
        folder = self._node.settings.map_folder
        if name != self._launch_file:
            return confined(folder, name, 'map')
        # A parameter file that was dumped may hold a name in the folder.
        given, in_folder = map(os.path.expanduser, (name, f'{folder}/{name}'))
        return Path(in_folder if os.path.exists(in_folder) and not os.path.exists(given) else given)

    def _load_first(self) -> None:
        try:
            self._core.set_site(read_site(self._path(self._launch_file)))
        except InputError as error:
            self._node.diagnostics.fault('map', f'map_file: {error}')

    def _on_map(self, message: PointCloud2) -> None:
        if self._node.settings.map_file:
            self._node.diagnostics.passing('map topic', 'the cloud on map is ignored, since map_file is set')
            return
        try:
            site = CloudSite(decode_points(message))
        except InputError as error:
            self._node.diagnostics.fault('map', f'ignoring a map: {error}')
        else:
            self._node.diagnostics.fault('map', None)
            self._node.worker.command(
                partial(self._take, site, frame_name(message.header.frame_id)), replacing='map'
            )

    def _take(self, site: Site, frame: str) -> None:
        if self._core.set_site(site, frame) and self._node.settings.reference == 'map':
            self._redo()

    def _show_grid(self) -> None:
        node, site, settings = self._node, self._core.site, self._node.settings
        wanted = site, self._core.world_frame, settings.grid_resolution, settings.obstacle_heights
        if not self._grid or not node.active or wanted == self._drawn:
            return
        self._drawn, is_bare = wanted, site is not None and not isinstance(site, KeyframeSite)
        node.diagnostics.fault(
            'grid', 'a bare cloud gives no grid for nav2: localise in the map.db' if is_bare else None
        )
        if isinstance(site, KeyframeSite):
            drawing = MapSettings(grid_resolution=wanted[2], obstacle_heights=wanted[3])
            self.drawer.command(
                partial(self._draw, self._grid, AssembledMap.of(site.contents, wanted[1], drawing)), 'grid'
            )

    def _draw(self, grid: GridOutput, assembled: AssembledMap) -> None:
        try:
            grid.publish(assembled, self._node.now)
        except InputError as error:
            self._node.diagnostics.fault('grid', f'the grid cannot be drawn: {error}')
