"""A drive as a bag, for the demo, the tests and the benchmarks."""

from collections.abc import Iterable

import numpy as np

from robust_perception.io.bags import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.files import FilePath


def write_drive(
    folder: FilePath,
    stamps: Iterable[int],
    scans: Iterable[np.ndarray],
    odometry: np.ndarray | None = None,
    mount: np.ndarray | None = None,
    robot: str = '',
) -> None:
    """`points`, `odom` if there is any, and the sensor's mounting if it is not the base itself."""
    prefix = f'{robot}/' if robot else ''
    base, sensor = f'{prefix}base_link', f'{prefix}{"base_link" if mount is None else "lidar"}'
    with BagWriter(folder) as bag:
        for index, (stamp, scan) in enumerate(zip(stamps, scans, strict=True)):
            if index == 0 and mount is not None:
                bag.write('tf_static', stamp, messages.transform(stamp, base, sensor, mount), latched=True)
            if odometry is not None:
                pose = messages.odometry(stamp, f'{prefix}odom', base, odometry[index], np.zeros((6, 6)))
                bag.write(f'{prefix}odom', stamp, pose)
            bag.write(f'{prefix}points', stamp, messages.cloud(stamp, sensor, scan))
