"""The matches between two image files."""

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.camera import Camera
from robust_perception.io.files import FilePath, naming_failures
from robust_perception.io.images import read_depth, read_image
from robust_perception.io.matches.columns import Matches, require_image_model
from robust_perception.keypoints.features import back_projected, detect, match


def match_images(
    model: str, paths: tuple[FilePath, FilePath], depth: FilePath | None, camera: Camera | None
) -> tuple[Matches, list[np.ndarray]]:
    """Also gives the images. `depth` and `camera` are those of the first, for `absolute_pose`."""
    require_image_model(model)
    if model == 'absolute_pose' and not depth:
        raise InputError('absolute_pose from two images needs --depth, that of the first')
    images = [read_image(each) for each in paths]
    first, second = map(detect, images)
    pairs = match(first, second)
    source, target = first.pixels[pairs.first], second.pixels[pairs.second]
    if not (depth and camera):
        return Matches(model, np.hstack([source, target]), score=pairs.scores), images
    depths = read_depth(depth)
    with naming_failures('use', depth):
        points = back_projected(source, depths, images[0].shape, camera)
    return Matches(model, np.hstack([target, points]), score=pairs.scores), images
