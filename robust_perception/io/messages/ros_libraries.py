"""ROS's own helpers where they import, and the same from numpy and scipy where they do not.

Neither library is on PyPI, and tf_transformations fails to import beside some numpy versions.
"""

from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy.spatial.transform import Rotation


@cache
def optional(name: str) -> ModuleType | None:
    try:
        return import_module(name)
    except (ImportError, AttributeError):
        return None


def quaternion_of(pose: np.ndarray) -> np.ndarray:
    """As x, y, z, w, with w not negative."""
    if library := optional('tf_transformations'):
        quaternion = np.array(library.quaternion_from_matrix(pose))
    else:
        quaternion = Rotation.from_matrix(pose[:3, :3]).as_quat()
    return quaternion if quaternion[3] >= 0 else -quaternion


def rotation_of(quaternion: np.ndarray) -> np.ndarray:
    if library := optional('tf_transformations'):
        return library.quaternion_matrix(quaternion)[:3, :3]
    return Rotation.from_quat(quaternion).as_matrix()
