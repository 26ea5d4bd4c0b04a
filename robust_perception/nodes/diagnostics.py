"""A node's health, on /diagnostics and in its log."""

import logging
import math
import threading
import time
from collections import Counter
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_LOG_PERIOD, _PASSING_SECONDS = 5.0, 10.0
_LONGEST_MESSAGE, _LONGEST_TRACEBACK = 1000, 10_000


class Diagnostics:
    """The latest result, and standing faults that stay until they are cleared. Any thread may report."""

    def __init__(self, node: Node) -> None:
        self.counts: Counter[str] = Counter()
        self.flags: dict[str, bool | float] = {}
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, '/diagnostics', 10)
        self._lock = threading.RLock()
        self._result: tuple[bytes, str, str] = OK, 'starting', 'loading the solvers, or compiling them'
        self._values: dict[str, Any] = {}
        self._faults: dict[str, tuple[bytes, str]] = {}
        self._logged: dict[str, float] = {}
        self._expiries: dict[str, float] = {}

    def result(self, level: bytes, status: str, message: str, values: dict[str, Any] | None = None) -> None:
        with self._lock:
            self._result, self._values = (level, status, message), values or {}
            if level != OK:
                self.log(level, status, message)
            self.publish()

    def ongoing(self, status: str, message: str, values: dict[str, Any]) -> None:
        """A warning about work that is not finished, for the next periodic report."""
        with self._lock:
            self._result, self._values = (WARN, status, message), values
            self.log(WARN, status, message)

    def fault(self, name: str, message: str | None, level: bytes = ERROR) -> None:
        """Raise the named fault, or clear it with None."""
        with self._lock:
            if message is None:
                self._faults.pop(name, None)
                return
            if name not in self._faults or (level == ERROR and self._faults[name][1] != message):
                self._write(level, message)
            self._faults[name] = level, message

    def passing(self, name: str, message: str) -> None:
        """A warning that clears itself after a while."""
        with self._lock:
            self.fault(name, message, WARN)
            self._expiries[name] = time.monotonic() + _PASSING_SECONDS

    def clear_passing(self, due_by: float = math.inf) -> None:
        with self._lock:
            for name in [name for name, expiry in self._expiries.items() if expiry <= due_by]:
                del self._expiries[name]
                self.fault(name, None)

    def log(self, level: bytes, kind: str, message: str) -> None:
        """At most one line of each kind in a few seconds."""
        now = time.monotonic()
        if now - self._logged.get(kind, -_LOG_PERIOD) >= _LOG_PERIOD:
            self._logged[kind] = now
            self._write(level, message)

    def publish(self) -> None:
        with self._lock:
            self.clear_passing(time.monotonic())
            level, status, message = self._result
            parts = sorted([(level, message), *self._faults.values()], key=lambda part: part[0], reverse=True)
            values = {'status': status, **self._values, **dict(self.counts), **self.flags}
            name = self._node.get_fully_qualified_name()
            report = DiagnosticStatus(
                name=name,
                hardware_id=name,
                level=max(level for level, _ in parts),
                message='; '.join(_short(text) for _, text in parts),
                values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
            )
            array = DiagnosticArray(status=[report])
            array.header.stamp = self._node.get_clock().now().to_msg()
            self._publisher.publish(array)

    def _write(self, level: bytes, message: str) -> None:
        # Two calls, because rclpy fixes the severity of each call site.
        if level == ERROR:
            self._node.get_logger().error(_short(message, _LONGEST_TRACEBACK))
        else:
            self._node.get_logger().warning(_short(message))


class LibraryWarnings(logging.Handler):
    """Shows what the library logs, such as that it is compiling."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        super().__init__()
        self._diagnostics = diagnostics

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        self._diagnostics.passing(message, message)
        self._diagnostics.publish()


def _short(message: str, most: int = _LONGEST_MESSAGE) -> str:
    """It may quote what a peer has sent."""
    return message if len(message) <= most else f'{message[: most // 2]} ... {message[-most // 2 :]}'


def _text(value: Any) -> str:
    return f'{value:.4g}' if isinstance(value, float) else str(value)
