"""The thread that solves, so that the executor stays responsive."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable

from robust_perception.kernels.threads import limit_own_threads
from robust_perception.memory import shrink_own_heap

Job = Callable[[], object]

# The next job has to fault the pages in again, so a heap shrinks no more often than this.
_SHRINKING_SECONDS = 1.0


class Superseded(Exception):
    """Ends a job whose result no one wants any more."""


def _supersede() -> None:
    """Marks a place in the queue of commands."""


class Worker:
    """Runs commands in order, ahead of inputs. Inputs wait in a short queue that drops its oldest."""

    def __init__(
        self, on_failure: Callable[[Exception], None], threads: Callable[[], int] = lambda: 0
    ) -> None:
        """`threads` gives the cap on the threads of a job."""
        self.dropped, self.job_started = 0, time.monotonic()
        self._on_failure, self._threads = on_failure, threads
        self._commands: OrderedDict[Hashable, Job] = OrderedDict()
        self._inputs: deque[Job] = deque()
        self.idle, self._stopped = True, False
        self._changed, self._shrinking_due = threading.Condition(), time.monotonic() + _SHRINKING_SECONDS
        self._thread = threading.Thread(target=self._run, name='solver', daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        return len(self._commands)

    def command(self, job: Job, replacing: Hashable = None) -> None:
        """It takes the place of a waiting command with the same `replacing`, so that none can pile up."""
        with self._changed:
            self._commands[replacing or object()] = job
            self.idle = False
            self._changed.notify()

    def command_once(self, job: Job) -> None:
        """Unless it is already waiting. It keeps its place, so that a flood of commands cannot starve it."""
        self.command(job, replacing=job)

    def command_last(self, job: Job) -> None:
        """Run once, after all the commands so far, however often it is asked for meanwhile."""
        with self._changed:
            self.command_once(job)
            self._commands.move_to_end(job)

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
        self.command_last(_supersede)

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
        while job := self._next():
            self.job_started = time.monotonic()
            limit_own_threads(self._threads())
            try:
                job()
            except Superseded:
                pass
            except Exception as error:  # One bad input must not end the node.
                if not self._stopped:
                    self._on_failure(error)

    def _is_called(self) -> bool:
        return bool(self._stopped or self._commands or self._inputs)

    def _next(self) -> Job | None:
        with self._changed:
            self.idle = not (self._commands or self._inputs)
            self._changed.wait_for(self._is_called, self._shrinking_due - time.monotonic())
            if time.monotonic() >= self._shrinking_due:
                shrink_own_heap()
                self._shrinking_due = time.monotonic() + _SHRINKING_SECONDS
            self._changed.wait_for(self._is_called)
            if self._stopped:
                return None
            return self._commands.popitem(last=False)[1] if self._commands else self._inputs.popleft()
