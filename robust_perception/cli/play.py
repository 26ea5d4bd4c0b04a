"""`robust-perception play`."""

import argparse
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from tqdm import tqdm

from robust_perception.cli.keyboard import pressed_keys
from robust_perception.errors import InputError
from robust_perception.progress import redraw_seconds
from robust_perception.report.console import tell, warning

if TYPE_CHECKING:
    from robust_perception.nodes.player.player import Player


def run(options: argparse.Namespace) -> int:
    remap, wait_for = dict(map(_remapping, options.remap)), dict(map(_listeners, options.wait_for))
    players: list[Player] = []

    def stop() -> None:
        if not players:  # Opening a large bag takes a while.
            raise KeyboardInterrupt
        players[0].stopping.set()

    with suppress(KeyboardInterrupt), _on_first_signal(stop), ExitStack() as stack:
        try:
            from robust_perception.nodes.player import player
        except ImportError as error:
            raise InputError(
                f'play needs ROS 2: source an installation, or run `make setup`. replay needs none ({error})'
            ) from None
        from robust_perception.io.bags.reader import Bag

        playback = player.Playback(
            options.rate, options.loop, options.start, options.topics, remap, options.namespace, wait_for
        )
        bag = stack.enter_context(Bag(options.bag))
        players.append(stack.enter_context(player.Player(bag, playback, options.ros_args, _warn)))
        _show(players[0], (bag.end - bag.start) / 1e9)
        return 0 if players[0].published or players[0].stopping.is_set() else 1
    return 0


def _show(player: 'Player', seconds: float) -> None:
    terminal = sys.stderr.isatty()
    bar = tqdm(total=1, bar_format='play {percentage:3.0f}%|{bar:20}| {desc}', disable=not terminal)
    with bar, pressed_keys() as keys:
        shown, due = '', 0.0

        def report(share: float, phrase: str) -> None:
            nonlocal shown, due
            if keys and keys().count(b' ') % 2:
                player.paused = not player.paused
            bar.n = share
            if phrase == shown and time.monotonic() < due:
                return
            shown, due = phrase, time.monotonic() + redraw_seconds()
            hint = keys and f'space {"resumes" if player.paused else "pauses"}'
            line = ', '.join(filter(None, (f'{share * seconds:.1f} of {seconds:.1f} s', phrase, hint)))
            if terminal:
                bar.set_description_str(line)
            else:  # launch holds back a line until it ends.
                tell(f'play: {line}')

        player.run(report)
        report(bar.n, f'{player.published} messages')


@contextmanager
def _on_first_signal(stop: Callable[[], None]) -> Iterator[None]:
    """Under launch, Ctrl-C arrives twice, and the second must not break into the clean-up."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()

    def handle(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        stop()

    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            if signal.getsignal(number) is handle:
                signal.signal(number, handler)


def _warn(sentence: str) -> None:
    tqdm.write(warning(sentence), file=sys.stderr)


def _remapping(text: str) -> tuple[str, str]:
    old, _, new = text.partition(':=')
    if not old or not new:
        raise InputError(f'--remap takes OLD:=NEW, not {text!r}')
    return old, new


def _listeners(text: str) -> tuple[str, int | list[str]]:
    topic, equals, nodes = text.partition('=')
    if topic and (not equals or re.fullmatch(r'[0-9]{1,9}', nodes)):
        return topic, int(nodes or 1)
    if topic and all(re.fullmatch(r'/?[a-z_]\w*(/[a-z_]\w*)*', each, re.I) for each in nodes.split(',')):
        return topic, nodes.split(',')
    raise InputError(f'--wait-for takes TOPIC, TOPIC=N or TOPIC=NODE,..., not {text!r}')
