"""The nodes' entry points. Signals are taken before the slow imports, so a stop is always clean."""

import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from itertools import count, takewhile
from typing import Any

from robust_perception.kernels.threads import keep_blas_on_one_thread
from robust_perception.memory import importing, release_free_memory
from robust_perception.nodes.log_folder import WITHOUT_LOG_FILE, log_folder_fault

_PATIENCE_SECONDS, _TICKS_A_RELEASE = 0.5, 10
_HELP = """usage: {} [--ros-args [-p NAME:=VALUE] [-r TOPIC:=NEW] [--params-file YAML] ...]

A ROS 2 lifecycle node that activates itself. Its parameters are in docs/settings.md, and with their defaults
in share/robust_perception/config."""
_MAPPING_HELP = """usage: {} [NODE [-p NAME:=VALUE] [-r TOPIC:=NEW] ...] ... [--ros-args ...]

The nodes that map, in one process: those that are named, or else scan_registration, place_matching and
loop_closure. What follows a name is for that node, and what follows --ros-args is for all."""
# Each starts before those that feed it.
_CLASSES = {
    'loop_closure': 'LoopClosureNode',
    'place_matching': 'PlaceMatchingNode',
    'scan_registration': 'ScanRegistrationNode',
    'match_estimation': 'MatchEstimationNode',
    'image_matching': 'ImageMatchingNode',
}
_MAPPING = 'scan_registration', 'place_matching', 'loop_closure'


def mapping() -> int:
    arguments: dict[str, list[str]] = {}
    own: list[str] | None = None
    words = list(takewhile(lambda each: each not in ('--ros-args', '-h', '--help'), sys.argv[1:]))
    del sys.argv[1 : 1 + len(words)]  # rcl would take each NAME:=VALUE among them for a global remapping.
    for word in words:
        if word in _MAPPING:
            own = arguments.setdefault(word, [])
        elif own is None:
            print(f'{word!r} is none of the nodes {", ".join(_MAPPING)}', file=sys.stderr)
            return 2
        else:
            own.append(word)
    return _run(arguments or {name: [] for name in _MAPPING}, _MAPPING_HELP)


def _run(own_arguments: dict[str, list[str]], usage: str = _HELP) -> int:
    if {'-h', '--help'}.intersection(sys.argv[1:2]):
        print(usage.format(os.path.basename(sys.argv[0])))
        return 0
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    keep_blas_on_one_thread()
    with importing():
        try:
            import rclpy
            from rclpy.signals import SignalHandlerOptions
        except ImportError as error:
            hint = 'source an installation, or run `make setup`'
            print(f'the node needs ROS 2: {hint} ({error})', file=sys.stderr)
            return 2
        names = [name for name in _CLASSES if name in own_arguments]
        kinds = [getattr(import_module(f'robust_perception.nodes.{n}.node'), _CLASSES[n]) for n in names]
        process = import_module('robust_perception.nodes.process').Process(own_arguments, stopping)

    no_log = log_folder_fault()
    arguments = [*sys.argv, *(WITHOUT_LOG_FILE if no_log else ())]
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        nodes = [kind(process) for kind in kinds]
    except RuntimeError as error:
        print(f'bad ROS arguments or parameter file: {error}', file=sys.stderr)
        return 2
    for node in nodes if no_log else ():
        node.diagnostics.passing('log', no_log)
    with ThreadPoolExecutor(len(nodes), 'executor') as executors:
        ended = executors.map(partial(_spin, stopping), nodes)
        for tick in count(1):
            if stopping.wait(_PATIENCE_SECONDS):  # Python runs a signal's handler only when this wakes.
                break
            if tick % _TICKS_A_RELEASE == 0:
                release_free_memory()
    for node in nodes:  # Only now, since one may still have handed work to another.
        node.destroy_node()
    rclpy.shutdown()
    if not all(ended):  # A normal exit would wait for the running solve.
        sys.stderr.flush()
        os._exit(0)
    return 0


def _spin(stopping: threading.Event, node: Any) -> bool:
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
    return idle


scan_registration = partial(_run, {'scan_registration': []})
match_estimation = partial(_run, {'match_estimation': []})
image_matching = partial(_run, {'image_matching': []})
place_matching = partial(_run, {'place_matching': []})
loop_closure = partial(_run, {'loop_closure': []})
