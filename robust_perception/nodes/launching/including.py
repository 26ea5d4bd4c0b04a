"""Which launch configurations were passed to our file. The others belong to the files that include it."""

import inspect
from typing import Any

from launch.actions import IncludeLaunchDescription
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions


def passed_names(context: Any, description: Any) -> list[str]:
    """Call it while the description is visited. `ros2 launch` includes a file too, with its command line.

    The context holds all configurations alike, so only the including action knows. Launch visits depth
    first, which leaves that action on the call stack, even if an OpaqueFunction or an event has made it.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        for include in list(frame.f_locals.values()):
            if not isinstance(include, IncludeLaunchDescription):
                continue
            if include.launch_description_source.get_launch_description(context) is not description:
                return []
            names = (normalize_to_list_of_substitutions(name) for name, _ in include.launch_arguments)
            return [perform_substitutions(context, name) for name in names]
    return []
