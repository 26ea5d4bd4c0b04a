"""Draws docs/map.png: `replay` on the real drive nclt_rtk (docs/data.md)."""

import tempfile
from pathlib import Path

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.drives import stamps_of
from benchmarks.hunt.scans import read_drive
from benchmarks.processes import replay, tum_poses
from robust_perception.report.contents import Loop, Report
from robust_perception.report.picture import save_map_picture
from robust_perception.simulation.drives import write_drive

_DRIVE = 'nclt_rtk'


def draw(data: Path, picture: Path) -> None:
    scans, _ = read_drive(data, _DRIVE)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_drive(folder / 'input', stamps_of(data, _DRIVE), scans, None)
        replay(folder / 'input', folder)
        points, graph = rp.read_cloud(folder / 'map.pcd'), rp.read_graph(folder / 'graph.g2o')
        path = tum_poses(folder / 'trajectory.tum')[:, :3, 3]
    ends = graph.poses[graph.edges[~graph.odometry], :3, 3]
    loops = [Loop('', '', True, np.nan, each) for each in ends]
    save_map_picture(picture, Report(_DRIVE, True, '', points=points, paths={'path': path}, loops=loops))


if __name__ == '__main__':
    if data := data_folder():
        draw(data, Path(__file__).resolve().parents[1] / 'docs/map.png')
