"""The nodes' entry points. Signals are taken before the slow imports, so a stop is always clean."""

import gc
import os
import signal
import sys
import threading
from functools import partial
from importlib import import_module
from typing import Any

from robust_perception.kernels.threads import keep_blas_on_one_thread
from robust_perception.nodes.log_folder import WITHOUT_LOG_FILE, log_folder_fault

_PATIENCE_SECONDS = 0.5
_HELP = """usage: {} [--ros-args [-p NAME:=VALUE] [-r TOPIC:=NEW] [--params-file YAML] ...]

A ROS 2 lifecycle node that activates itself. Its parameters are in docs/settings.md, and with their defaults
in share/robust_perception/config."""


def _run(module: str, kind: str) -> int:
    if {'-h', '--help'}.intersection(sys.argv[1:2]):
        print(_HELP.format(os.path.basename(sys.argv[0])))
        return 0
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    keep_blas_on_one_thread()
    gc.disable()  # Importing makes no garbage, and much to search through.
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        print(f'the node needs ROS 2: source an installation, or run `make setup` ({error})', file=sys.stderr)
        return 2

    no_log = log_folder_fault()
    arguments = [*sys.argv, *(WITHOUT_LOG_FILE if no_log else ())]
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        print(f'bad ROS arguments or parameter file: {error}', file=sys.stderr)
        return 2
    node_class = getattr(import_module(f'robust_perception.nodes.{module}.node'), kind)
    gc.freeze()
    gc.enable()
    node = node_class(stopping)
    if no_log:
        node.diagnostics.passing('log', no_log)
    idle = _spin(node, stopping)
    rclpy.shutdown()
    if not idle:  # A normal exit would wait for the running solve.
        sys.stderr.flush()
        os._exit(0)
    return 0


def _spin(node: Any, stopping: threading.Event) -> bool:
    """Returns whether the node's threads have ended."""
    from rclpy.executors import SingleThreadedExecutor

    executor = SingleThreadedExecutor()
    executor.add_node(node)
    while not stopping.is_set():  # The node's own timer ends each wait.
        try:
            executor.spin_once()
        except Exception as error:  # rclpy's own services raise on some malformed requests.
            node.report_failure(error)
    node.active = False
    idle: bool = node.stop_threads(_PATIENCE_SECONDS)
    executor.shutdown()
    node.destroy_node()
    return idle


scan_registration = partial(_run, 'scan_registration', 'ScanRegistrationNode')
match_estimation = partial(_run, 'match_estimation', 'MatchEstimationNode')
place_matching = partial(_run, 'place_matching', 'PlaceMatchingNode')
loop_closure = partial(_run, 'loop_closure', 'LoopClosureNode')
