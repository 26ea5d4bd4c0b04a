"""Publishes a bag on live topics, with a simulated clock."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import rclpy
from builtin_interfaces.msg import Time
from rclpy.context import Context
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.bags.reader import Bag, absolute_name
from robust_perception.nodes.log_folder import WITHOUT_LOG_FILE, log_folder_fault
from robust_perception.nodes.player.playback import Playback, outgoing
from robust_perception.nodes.player.publishers import CLOCK, BagPublishers
from robust_perception.nodes.player.read_ahead import ReadAhead
from robust_perception.progress import Report, silent
from robust_perception.report.console import tell, warning

_TICK_SECONDS = 0.01
_DISCOVERY_SECONDS, _SETTLING_SECONDS, _LONGEST_SETTLING_SECONDS = 1.5, 0.3, 5.0
# Fast DDS asks for acknowledgements, and so repairs losses, only every 3 s.
_ACKNOWLEDGEMENT_SECONDS = 60.0
# Time lost beyond this is not made up, since the burst would flood the subscribers.
_LONGEST_LAG_SECONDS = 0.25
_BETWEEN_PASSES = SECOND // 10


def _missing(wanted: int | Sequence[str], listeners: set[str]) -> str:
    if isinstance(wanted, int):
        return f'{wanted} node{"s" * (wanted > 1)}' if len(listeners) < wanted else ''
    return ', '.join(sorted(set(map(absolute_name, wanted)) - listeners))


class Player:
    """A context manager with a ROS context of its own. `run` blocks, and may be given a thread.

    Other threads may set `paused` and `stopping`, and read `now` and `published`.
    """

    def __init__(
        self,
        bag: Bag,
        playback: Playback | None = None,
        ros_arguments: Sequence[str] = (),
        warn: Callable[[str], None] = lambda words: tell(warning(words)),
    ) -> None:
        self.paused, self.stopping, self.published = False, threading.Event(), 0
        self._bag, self._playback, self._warn = bag, playback or Playback(), warn
        self._report: Report = silent
        self._next_tick, self._damage_told = 0.0, 0
        self._counted = 0.0  # The wall time that `now` stands for.
        self._tell_damage()
        topics = self._playback.chosen(bag)
        self.now = self._beginning = self._playback.beginning(bag)
        if bag.end >= 2**31 * SECOND - _BETWEEN_PASSES:
            raise InputError(f'the bag ends at {bag.end // SECOND} s, which is beyond the range of /clock')
        with ExitStack() as stack:
            context = Context()
            try:
                arguments = ['play', '--ros-args', *ros_arguments]
                if no_log := log_folder_fault():
                    warn(no_log)
                    arguments += WITHOUT_LOG_FILE
                rclpy.init(args=arguments, context=context, signal_handler_options=SignalHandlerOptions.NO)
            except RuntimeError as error:
                raise InputError(f'bad ROS arguments: {error}') from None
            stack.callback(context.try_shutdown)
            # Nothing spins this node, so a service of its own would make `ros2 param list` hang.
            node = rclpy.create_node(
                'bag_player', context=context, start_parameter_services=False, enable_rosout=False
            )
            stack.callback(node.destroy_node)
            self._publishers = BagPublishers(
                node, topics, self._playback.remap, self._playback.namespace, warn
            )
            self._topics = self._publishers.by_topic.keys() - {CLOCK}
            if not any(bag.topics[name].count for name in self._topics):
                raise InputError('the bag has no message that can be played')
            self._awaited = [(self._publishers.named(name), n) for name, n in self._playback.wait_for.items()]
            self._cleanup = stack.pop_all()

    def __enter__(self) -> 'Player':
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def run(self, report: Report = silent) -> None:
        """Returns when the subscribers have everything, or soon after `stopping` is set."""
        self._report, first = report, True
        while not self.stopping.is_set() and (first or (self._playback.loop and self.published)):
            with ReadAhead(outgoing(self._bag, self._topics, self._beginning, self._warn)) as messages:
                if first:
                    self._await_listeners()
                self._play(messages)
            first = False
            self._tell_damage()
        self._await_acknowledgements()

    def _await_listeners(self) -> None:
        while wishes := [
            f'{missing} to subscribe to {each.topic_name}'
            for each, wanted in self._awaited
            if (missing := _missing(wanted, self._publishers.listeners(each)))
        ]:
            if not self._idle(f'waiting for {" and ".join(wishes)}'):
                return
        # A subscriber learns of the match a little after the publisher, and its other topics may lag.
        began = changed = time.monotonic()
        least, matches = 0 if self._awaited else _DISCOVERY_SECONDS, self._publishers.matches()
        while self._idle('looking for subscribers'):
            if matches != (matches := self._publishers.matches()):
                changed = time.monotonic()
            ready = max(began + least, changed + _SETTLING_SECONDS)
            if time.monotonic() > min(ready, began + _LONGEST_SETTLING_SECONDS):
                return

    def _play(self, messages: ReadAhead) -> None:
        self.now = self._beginning
        self._tick('', at_once=True)
        self._counted = time.monotonic()
        while not self.stopping.is_set() and not messages.exhausted:
            message = messages.take(_TICK_SECONDS)
            if not message:
                self._tick('')
            elif self._advance(message.time):
                self.published += self._publishers.publish(message.topic, message.data, self._idle)
        if self._playback.loop:
            self._advance(self.now + _BETWEEN_PASSES)
        self._tick('', at_once=True)

    def _advance(self, goal: int) -> bool:
        """Run the clock up to this time. False if playing stopped first."""
        speed = self._playback.rate * SECOND
        while not self.stopping.is_set():
            if self.paused:
                self._idle('paused')
                self._counted = time.monotonic()
                continue
            wall = time.monotonic()
            self._counted = max(self._counted, wall - _LONGEST_LAG_SECONDS)
            step = int(min((wall - self._counted) * speed, goal - self.now))
            self.now, self._counted = self.now + step, self._counted + step / speed
            self._tick('')
            if self.now >= goal:
                return True
            time.sleep(max(min((goal - self.now) / speed, self._next_tick - time.monotonic()), 0))
        return False

    def _await_acknowledgements(self) -> None:
        end = time.monotonic() + _ACKNOWLEDGEMENT_SECONDS
        while (owed := self._publishers.unacknowledged()) and self._idle('waiting for acknowledgements'):
            if time.monotonic() > end:
                self._warn(f'a subscriber of {", ".join(owed)} has not acknowledged the last messages')
                return

    def _idle(self, phrase: str) -> bool:
        """The clock stands still, and is published all the same."""
        self._tick(phrase)
        time.sleep(max(self._next_tick - time.monotonic(), 0))
        return not self.stopping.is_set()

    def _tick(self, phrase: str, at_once: bool = False) -> None:
        if (wall := time.monotonic()) < self._next_tick and not at_once:
            return
        self._next_tick = max(min(self._next_tick, wall) + _TICK_SECONDS, wall)
        seconds, nanoseconds = divmod(self.now, SECOND)
        self._publishers.by_topic[CLOCK].publish(Clock(clock=Time(sec=seconds, nanosec=nanoseconds)))
        length = self._bag.end - self._bag.start
        self._report(min((self.now - self._bag.start) / length, 1) if length else 1, phrase)
        self._tell_damage()

    def _tell_damage(self) -> None:
        for sentence in self._bag.damage[self._damage_told :]:
            self._damage_told += 1
            self._warn(sentence)
