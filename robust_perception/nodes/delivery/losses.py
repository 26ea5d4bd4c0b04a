"""A subscription that counts what its publishers gave up before it had arrived."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rclpy.qos import HistoryPolicy, QoSProfile

from robust_perception.dependencies import optional

# Humble has only the second, and later releases warn about it.
_events: Any = optional('rclpy.event_handler') or optional('rclpy.qos_event')


def subscribe(
    node: Any, kind: type, topic: str, hear: Callable[[Any], None], qos: QoSProfile | int, raw: bool = False
) -> Any:
    """Only a reader that keeps all is watched. Any other is meant to skip messages."""

    def count(event: Any) -> None:
        if event.total_count_change > 0:
            node.diagnostics.counts['lost_messages'] += event.total_count_change
            name = node.resolve_topic_name(topic)
            advice = 'give its publisher the history keep_all, or slow it down'
            node.diagnostics.passing(f'lost on {name}', f'messages on {name} were lost: {advice}')

    if isinstance(qos, QoSProfile) and qos.history == HistoryPolicy.KEEP_ALL:
        callbacks = _events.SubscriptionEventCallbacks(message_lost=count)
        with suppress(_events.UnsupportedEventTypeError):
            return node.create_subscription(kind, topic, hear, qos, raw=raw, event_callbacks=callbacks)
    return node.create_subscription(kind, topic, hear, qos, raw=raw)
