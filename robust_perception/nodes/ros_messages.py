"""The builder of rclpy's messages, and markers for RViz."""

from functools import cache
from importlib import import_module

from geometry_msgs.msg import Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker

from robust_perception.io.messages.building import MessageBuilder

GREEN, RED = ColorRGBA(r=0.1, g=0.9, b=0.3, a=1.0), ColorRGBA(r=0.9, g=0.2, b=0.15, a=0.4)


@cache
def _class_of(name: str) -> object:
    module, _, kind = name.replace('/', '.').rpartition('.')
    return getattr(import_module(module), kind)


ros = MessageBuilder(_class_of)


def marker(header: Header, name: str, kind: int, count: int, size: float, colour: ColorRGBA) -> Marker:
    """Lines or dots. With no points it takes the last ones away."""
    action, scale = Marker.ADD if count else Marker.DELETE, Vector3(x=size, y=size * (kind == Marker.POINTS))
    return Marker(header=header, ns=name, type=kind, action=action, scale=scale, color=colour)


def label(header: Header, text: str, size: float) -> Marker:
    kind, white = Marker.TEXT_VIEW_FACING, ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)
    return Marker(header=header, ns='status', type=kind, text=text, scale=Vector3(z=size), color=white)
