"""Every call that some operating systems lack, each with a fallback.

Linux has them all. macOS has no CPU affinity, cgroups or glibc, and Windows also has no `fcntl`,
`preadv`, `getuid`, O_NOFOLLOW or SIGPIPE. tests/runtime/test_portable.py hides these on Linux and
runs the main job, which tests the fallbacks but not those systems themselves.
"""

import contextlib
import ctypes
import errno
import io
import math
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

# The exit status when our output is piped to a program that has finished, such as `head`.
# It is 128 + SIGPIPE, which is what a POSIX shell reports for other commands.
BROKEN_PIPE_STATUS = 141

_seeking = threading.Lock()


def read_at(file: io.FileIO, buffer: memoryview, offset: int) -> int:
    """Read from this offset into a buffer, and return the bytes read. Threads may share a file."""
    if hasattr(os, "preadv"):
        return os.preadv(file.fileno(), [buffer], offset)
    with _seeking:
        file.seek(offset)
        return file.readinto(buffer) or 0


def open_descriptor(path: Path, flags: int) -> int:
    """Like `os.open`, but always in binary mode, and refusing a symbolic link where it can."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0), 0o666)


def flush_to_disk(path: Path) -> None:
    """Wait until a closed file is on the disk. Windows can only do so for a writable handle."""
    with path.open("rb" if os.name == "posix" else "r+b") as file:
        os.fsync(file.fileno())


def lock(descriptor: int) -> None:
    """Take a file's lock, which lasts until the file is closed or the process dies.

    Raises `BlockingIOError` if another process holds the lock, and `OSError` with ENOSYS if the
    system has no such locks.
    """
    try:
        import fcntl
    except ImportError:
        raise OSError(errno.ENOSYS, "this system has no file locks") from None
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def user_id() -> str:
    """A name for this user in a shared temporary folder. On Windows that folder isn't shared."""
    return str(os.getuid()) if hasattr(os, "getuid") else "user"


def is_private(folder: Path) -> bool:
    """Whether only this user can write in a folder. On Windows we assume so of a user's folders."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022  # group or others may write


def usable_cores() -> int:
    """The cores that this process may use, by its CPU affinity and its cgroups' quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *cgroup_quotas()])


def open_file_limit() -> int:
    """How many files this process may have open. On Windows, the C library's usual limit."""
    try:
        import resource
    except ImportError:
        return 512
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit


def cgroup_quotas(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """The CPU quotas, in cores, of this process's control groups and their ancestors."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update([group, *group.parents])
    for group in groups:
        version_2 = [root / group / "cpu.max"]
        version_1 = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in (version_2, version_1):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)


def keep_freed_memory() -> None:
    """Ask glibc to keep the memory that is freed, instead of returning it to the system.

    The arrays of one block of pulses can then be reused for the next, which is faster than getting
    new pages from the system. The sizes are chosen to exceed what a block takes. With another C
    library this does nothing.
    """
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3  # from malloc.h
    with contextlib.suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 128 << 20)
        mallopt(top_pad, 64 << 20)
        mallopt(mmap_threshold, 32 << 20)
