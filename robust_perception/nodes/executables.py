"""The nodes' entry points. Signals are taken before the slow imports, so a stop is always clean."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

_POLL_SECONDS = 0.2
_PATIENCE_SECONDS = 0.5


def scan_registration() -> int:
    def make(stopping: threading.Event) -> Any:
        from robust_perception.nodes.scan_registration import ScanRegistrationNode

        return ScanRegistrationNode(stopping)

    return _run(make)


def match_estimation() -> int:
    def make(stopping: threading.Event) -> Any:
        from robust_perception.nodes.match_estimation import MatchEstimationNode

        return MatchEstimationNode(stopping)

    return _run(make)


def loop_closure() -> int:
    def make(stopping: threading.Event) -> Any:
        from robust_perception.nodes.loop_closure import LoopClosureNode

        return LoopClosureNode(stopping)

    return _run(make)


def place_matching() -> int:
    def make(stopping: threading.Event) -> Any:
        from robust_perception.nodes.place_matching import PlaceMatchingNode

        return PlaceMatchingNode(stopping)

    return _run(make)


def _run(make_node: Callable[[threading.Event], Any]) -> int:
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    try:
        import rclpy
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        print(f'the node needs ROS 2: source an installation, or run `make setup` ({error})', file=sys.stderr)
        return 2

    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        print(f'bad ROS arguments or parameter file: {error}', file=sys.stderr)
        return 2
    node = make_node(stopping)
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    while not stopping.is_set():
        executor.spin_once(_POLL_SECONDS)

    node.active = False
    idle = node.stop_threads(_PATIENCE_SECONDS)
    executor.shutdown()
    node.destroy_node()
    rclpy.shutdown()
    if not idle:  # A normal exit would wait for the running solve.
        sys.stderr.flush()
        os._exit(0)
    return 0
