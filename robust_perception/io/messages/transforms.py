"""TF messages into a frame tree."""

from collections.abc import Container
from typing import Any

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import FrameTree
from robust_perception.io.messages.fields import frame_name, pose_of, stamp_of
from robust_perception.io.text import excerpt
from robust_perception.limits import check_count


def add_transforms(
    frames: FrameTree, message: Any, static: bool, own: Container[tuple[int, str, str]] = ()
) -> list[str]:
    """All but those in `own`, by stamp, parent and child. Returns a sentence on each that is malformed."""
    complaints = []
    for each in message.transforms:
        parent, child = frame_name(each.header.frame_id), frame_name(each.child_frame_id)
        if not parent or not child or (stamp_of(each), parent, child) in own:
            continue
        try:
            if parent == child:  # It would cut the frame off from its real parent.
                raise InputError('a frame cannot be its own parent')
            check_count('a name', max(len(parent), len(child)), 'characters')
            pose = pose_of(each.transform.translation, each.transform.rotation)
            frames.add(parent, child, stamp_of(each), pose, static)
        except InputError as error:
            complaints.append(f'ignoring the transform {excerpt(parent)} to {excerpt(child)}: {error}')
    return complaints
