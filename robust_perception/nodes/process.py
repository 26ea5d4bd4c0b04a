"""What the nodes of one process share."""

import threading
from dataclasses import dataclass, field
from typing import Any

from robust_perception.slam.system import SlamSystem


@dataclass
class Process:
    arguments: dict[str, list[str]] = field(default_factory=dict)
    """By each node's name, the ROS arguments that are for it alone."""
    stopping: threading.Event = field(default_factory=threading.Event)
    system: SlamSystem = field(default_factory=SlamSystem)
    """Each mapping node runs its own stages of it."""
    nodes: list[Any] = field(default_factory=list)
    """They start in this order, so that what a node gives out at once is not lost."""
