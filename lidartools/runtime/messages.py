"""Messages of tasks that run at once: holding ours until their turn, and hiding libraries'."""

import contextlib
import functools
import logging
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar


class Transcript:
    """The messages of one task, which are held until `release` and pass freely after that."""

    def __init__(self) -> None:
        self._held: list[tuple[logging.Handler, logging.LogRecord]] | None = []
        self._lock = threading.RLock()

    def begin(self) -> None:
        """Take the messages of the current context, and of any that is copied from it."""
        _transcript.set(self)

    def holds(self, handler: logging.Handler, record: logging.LogRecord) -> bool:
        with self._lock:
            if self._held is not None:
                self._held.append((handler, record))
            return self._held is not None

    def release(self) -> None:
        with self._lock:
            held, self._held = self._held or [], None
            for handler, record in held:
                handler.handle(record)


_transcript: ContextVar[Transcript | None] = ContextVar("transcript", default=None)
_ignoring = threading.RLock()


@contextlib.contextmanager
def transcribing() -> Iterator[None]:
    """During the block, a `Transcript` can hold messages back from every handler of ours."""
    handlers = [*logging.getLogger("lidartools").handlers, *logging.root.handlers]
    with contextlib.ExitStack() as stack:
        for handler in filter(None, [*handlers, logging.lastResort]):
            handler.addFilter(passes := functools.partial(_passes, handler))
            stack.callback(handler.removeFilter, passes)
        yield


def _passes(handler: logging.Handler, record: logging.LogRecord) -> bool:
    transcript = _transcript.get()
    return not (transcript and transcript.holds(handler, record))


@contextlib.contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Hide a library's warnings. All threads share Python's filters, so they must take turns."""
    with _ignoring, warnings.catch_warnings(action="ignore", category=category):
        yield
