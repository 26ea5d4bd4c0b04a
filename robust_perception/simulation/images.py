"""Images and depths of a room whose walls have a random texture."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from robust_perception.geometry.camera import Camera

_HALF_SIZE = np.array([4.0, 3.0, 1.5])
_TEXELS, _TEXELS_A_METRE = 640, 80


class TexturedRoom:
    """A box round the origin, 8 by 6 by 3 m."""

    def __init__(self, random: np.random.Generator) -> None:
        noise = random.normal(size=(6 * _TEXELS, _TEXELS))  # A square for each wall, so that none repeats.
        blobs = sum(size * gaussian_filter(noise, size) for size in (2, 6))
        self._texture = np.clip(128 + 50 * blobs / np.std(blobs), 0, 255)

    def seen_from(self, pose: np.ndarray, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
        """Grey bytes and metres, for an optical frame at this pose. The principal point is in the middle."""
        width, height = np.rint(2 * camera.matrix[:2, 2]).astype(int)
        pixels = np.indices((height, width))[::-1].reshape(2, -1).T.astype(float)
        rays = np.insert(camera.rays(camera.undistorted(pixels)), 2, 1, axis=1) @ pose[:3, :3].T
        with np.errstate(divide='ignore'):
            reaches = (np.copysign(_HALF_SIZE, rays) - pose[:3, 3]) / rays
        axes, depths, every = reaches.argmin(axis=1), reaches.min(axis=1), np.arange(len(rays))
        hits = pose[:3, 3] + depths[:, None] * rays
        on_wall = np.column_stack([hits[every, axes - 1], hits[every, axes - 2]])
        texels = _TEXELS_A_METRE * on_wall + _TEXELS / 2
        texels[:, 0] += _TEXELS * (2 * axes + (rays[every, axes] > 0))
        grey = map_coordinates(self._texture, texels.T, order=1, mode='nearest')
        return grey.reshape(height, width).astype(np.uint8), depths.reshape(height, width).astype(np.float32)
