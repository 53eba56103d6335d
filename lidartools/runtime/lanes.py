"""`side_by_side`: runs several long tasks at once, although they seem to run in turn.

Each task has a lane: a thread that mostly waits for workers, which all the lanes share.
"""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple, TypeVar

from lidartools.runtime.messages import Transcript, transcribing

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_LANES = 128
_POLL_SECONDS = 0.1

_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)


class Stopped(BaseException):
    """Ends a lane whose result is no longer wanted. Like Ctrl-C, it is not an error to handle."""


class _Lane(NamedTuple):
    share: float
    transcript: Transcript
    future: Future


def side_by_side(
    function: Callable[[Task, float], Result],
    tasks: Iterable[tuple[Task, float]],
    keep_messages: bool = False,
) -> Generator[Result, None, None]:
    """Each task's result, in order. A task comes with its share, which `function` is also given.

    Tasks start in order, for as long as their shares come to 1 at most. One whose share is 1 runs
    alone, on the caller's thread. A task's messages are logged once the results before it are used.

    Closing the generator stops the tasks that ran ahead, and waits for them. Their messages are
    dropped, unless `keep_messages` is true.
    """
    lanes: deque[_Lane] = deque()
    stop, pool = threading.Event(), ThreadPoolExecutor(MAX_LANES)

    def in_lane(task: Task, share: float, transcript: Transcript) -> Result:
        _stop.set(stop)
        transcript.begin()
        return function(task, share)

    def oldest_result() -> Result:
        lanes[0].transcript.release()
        while not lanes[0].future.done():
            # A signal that the system gives to another thread does not end an endless wait.
            wait([lanes[0].future], _POLL_SECONDS)
        result: Result = lanes.popleft().future.result()
        return result

    with transcribing():
        try:
            for task, share in tasks:
                while lanes and round(share + sum(lane.share for lane in lanes), 9) > 1:
                    yield oldest_result()
                if share >= 1:
                    yield function(task, share)
                    continue
                context, transcript = contextvars.copy_context(), Transcript()
                future = pool.submit(context.run, in_lane, task, share, transcript)
                lanes.append(_Lane(share, transcript, future))
            while lanes:
                yield oldest_result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
            for lane in lanes if keep_messages else ():
                lane.transcript.release()


def in_a_lane() -> bool:
    """Whether the caller's task may have others beside it."""
    return _stop.get() is not None


def raise_if_stopped() -> None:
    """Only the main thread hears Ctrl-C, so whatever works or waits for long must call this."""
    if (stop := _stop.get()) and stop.is_set():
        raise Stopped


def wait_for(event: threading.Event) -> None:
    """Wait for something that an earlier task does."""
    while not event.wait(_POLL_SECONDS):
        raise_if_stopped()
