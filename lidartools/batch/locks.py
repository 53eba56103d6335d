"""A lock for each job, which keeps two runs from doing the same work.

It only saves work. Some mounts lock on one machine alone, so a lock that is held shows that its run
is alive, but one that is free shows nothing. `workspace.py` keeps runs safe either way.
"""

import contextlib
import errno
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

from lidartools.runtime import portable
from lidartools.runtime.files import blame
from lidartools.runtime.lanes import raise_if_stopped
from lidartools.runtime.redo import REMOVED

log = logging.getLogger(__name__)

# The errors of a file system that has no locks, such as some network ones.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_POLL_SECONDS = 0.2  # between attempts to take a lock that another run holds


@contextlib.contextmanager
def locked(hidden: Path, stem: str, task: str) -> Iterator[bool]:
    """Hold a job's lock, in the output's hidden folder, and give True.

    `task` identifies the work, and is written in the lock file. If another run holds the lock for
    the same task, this gives False at once. If it holds it for another task, this waits.
    """
    path = hidden / f"{stem}.lock"
    with blame(hidden.parent):
        descriptor = _acquire(path, task.encode())
    if descriptor is None:
        yield False
        return
    try:
        with contextlib.suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, task.encode())
        yield True
    finally:
        _release(path, descriptor)


def remove_free_locks(hidden: Path) -> set[str]:
    """Remove the lock files that nobody holds, and return the stems of the others."""
    held = set()
    for path in hidden.glob("*.lock"):
        with contextlib.suppress(OSError):
            if (descriptor := _try_lock(path, os.O_RDWR)) is None:
                held.add(path.stem)
            else:
                _release(path, descriptor)
    return held


def _acquire(path: Path, task: bytes) -> int | None:
    """The locked file's descriptor, or None if another run is doing this same task."""
    sightings = tries = 0
    while True:
        try:
            with contextlib.suppress(FileExistsError):
                path.parent.mkdir()
            if (descriptor := _try_lock(path, os.O_RDWR | os.O_CREAT)) is not None:
                return descriptor
            # The task must be seen twice. A run that has only just taken over a killed run's lock
            # may not yet have replaced that run's task with its own.
            sightings = sightings + 1 if path.read_bytes() == task else 0
        except OSError as error:
            is_dangling_link = path.parent.is_symlink() and not path.parent.exists()
            if error.errno not in REMOVED or is_dangling_link or not path.parents[1].is_dir():
                raise
            continue  # the run that held the lock has just finished, and removed it
        if sightings == 2:
            return None
        if (tries := tries + 1) == 2:
            log.info("waiting for another run that is writing %s", path.stem)
        raise_if_stopped()
        time.sleep(_POLL_SECONDS)


def _try_lock(path: Path, flags: int) -> int | None:
    """Open and lock a file. Returns its descriptor, or None if another process has the lock."""
    descriptor = portable.open_descriptor(path, flags)
    try:
        portable.lock(descriptor)
        if not os.path.samestat(os.fstat(descriptor), path.stat()):
            raise FileNotFoundError(errno.ENOENT, "its holder removed it after we opened it")
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in _NO_LOCKS:
            log.info("%s: has no file locks, so runs that overlap may repeat work", path.parents[1])
            return descriptor
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            return None
        raise
    return descriptor


def _release(path: Path, descriptor: int) -> None:
    try:
        with contextlib.suppress(OSError):
            path.unlink()
    finally:
        os.close(descriptor)
    with contextlib.suppress(OSError):
        path.parent.rmdir()  # this succeeds only if there is nothing else in it
