"""The thread that solves, so that the executor stays responsive."""

import threading
import time
from collections import deque
from collections.abc import Callable

Job = Callable[[], object]


class Superseded(Exception):
    """Ends a job whose result no one wants any more."""


def _supersede() -> None:
    """Marks a place in the queue of commands."""


class Worker:
    """Runs commands in order and never drops one. Inputs wait in a short queue that drops its oldest."""

    def __init__(self, on_failure: Callable[[Exception], None]) -> None:
        self.dropped, self.job_started = 0, time.monotonic()
        self._on_failure = on_failure
        self._commands: deque[Job] = deque()
        self._inputs: deque[Job] = deque()
        self._queued_once: set[Job] = set()
        self.idle, self._stopped = True, False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name='solver', daemon=True)
        self._thread.start()

    def command(self, job: Job) -> None:
        with self._changed:
            self._commands.append(job)
            self.idle = False
            self._changed.notify()

    def command_last(self, job: Job) -> None:
        """Run once, after all the commands so far, however often it is asked for meanwhile."""
        with self._changed:
            if job in self._commands:
                self._commands.remove(job)
            self.command(job)

    def command_once(self, job: Job) -> None:
        """Unless it is already waiting. It keeps its place, so that a flood of commands cannot starve it."""

        def run() -> None:
            with self._changed:
                self._queued_once.remove(job)
            job()

        with self._changed:
            if job not in self._queued_once:
                self._queued_once.add(job)
                self.command(run)

    def finish(self, job: Job, patience: float) -> None:
        """Wait, for a while, until the commands so far and then this one have run."""
        done = threading.Event()
        self.command(job)
        self.command(done.set)
        done.wait(patience)

    def offer(self, job: Job, queue_size: int) -> None:
        with self._changed:
            if self.idle:  # It is not stale, even if a burst arrives before the thread wakes.
                self.command(job)
                return
            self._inputs.append(job)
            while len(self._inputs) > queue_size:
                self._inputs.popleft()
                self.dropped += 1

    def discard_inputs(self) -> None:
        with self._changed:
            self._inputs.clear()

    def supersede(self) -> None:
        """Ends the jobs so far at their next `checkpoint`."""
        self.command(_supersede)

    def checkpoint(self) -> None:
        """A long job calls this now and then."""
        with self._changed:
            if self._stopped or _supersede in self._commands:
                raise Superseded

    def stop(self, patience: float) -> bool:
        """Whether the thread ended in time. A solve can be ended only at a `checkpoint`."""
        with self._changed:
            self._stopped = True
            self._changed.notify()
        self._thread.join(patience)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while True:
            with self._changed:
                self.idle = not (self._commands or self._inputs)
                self._changed.wait_for(lambda: self._stopped or self._commands or self._inputs)
                if self._stopped:
                    return
                job = (self._commands or self._inputs).popleft()
            self.job_started = time.monotonic()
            try:
                job()
            except Superseded:
                continue
            except Exception as error:  # One bad input must not end the node.
                if not self._stopped:
                    self._on_failure(error)
