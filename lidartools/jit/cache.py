"""Compiled kernels on disk, so that only a machine's first run waits for the compiler.

numba's own cache raises an error where no folder is writable, misses edits to callees in other
files, and can mix up entries when the tasks of a job array fill it at once. Here an entry is one
file, named by a hash of all that the machine code depends on. A missing or damaged entry only
costs a compile.
"""

import contextlib
import functools
import hashlib
import logging
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lidartools.jit import internals
from lidartools.jit.sources import source_key
from lidartools.runtime import portable

log = logging.getLogger(__name__)

entries_wanted: set[str] = set()  # the name of each entry that this process has looked for


@functools.cache
def cache_folders() -> list[Path]:
    """Where entries are looked for: `_candidates`, as far as the first that can be written.

    So a read-only cache, as in an image, is used for what it holds, and the next takes the rest.
    """
    folders = []
    for folder in _candidates():
        folders.append(folder)
        if os.access(folder, os.W_OK):
            break
    return folders


def cache_folder() -> Path | None:
    """The folder that new entries are written to, if there is one."""
    return next((folder for folder in cache_folders() if os.access(folder, os.W_OK)), None)


def _candidates() -> Iterator[Path]:
    """Those that can be had of $LIDARTOOLS_CACHE, the user's cache folder and a temporary one."""
    if named := os.environ.get("LIDARTOOLS_CACHE"):
        with contextlib.suppress(OSError):
            Path(named).mkdir(parents=True, exist_ok=True)
            yield Path(named)
    for default in (_user_cache, temporary_cache):
        with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
            folder = default()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if portable.is_private(folder):  # entries are code, so nobody else may put one there
                yield folder


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lidartools"


def temporary_cache() -> Path:
    """The cache of last resort, which other machines can't see."""
    return Path(tempfile.gettempdir()) / f"lidartools-{portable.user_id()}"


def fingerprint(*facts: object) -> str:
    """A short hash of these facts, and of this machine's CPU, Python and compiler."""
    everything = (facts, sys.version, np.__version__, internals.build_target())
    return hashlib.sha256(repr(everything).encode()).hexdigest()[:24]


def read_entry(path: Path) -> bytes:
    """What an entry holds. Raises `OSError` if it is missing, and `zlib.error` if damaged."""
    return zlib.decompress(path.read_bytes())


def write_entry(path: Path, content: bytes) -> None:
    """Store an entry, which appears whole or not at all."""
    partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}")
    try:
        # zlib is used only for its checksum, since damaged machine code must not run.
        partial.write_bytes(zlib.compress(content, 0))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@functools.cache
def _announce() -> None:
    later = "later runs use the cache, and `lidartools compile` fills it for every command"
    advice = later if cache_folder() else "set LIDARTOOLS_CACHE to keep them"
    log.info("compiling kernels for this machine, which takes under a minute; %s", advice)


class KernelCache(internals.NullCache):
    """One kernel's entries. numba calls `load_overload` before it compiles, and saves after."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.key: bytes | None = None
        # The source is hashed on import: by the first call, the file may have been edited.
        with contextlib.suppress(OSError, IndexError):
            self.key = source_key(function.__module__, Path(function.__code__.co_filename))

    def _entry(self, signature: Any) -> str:
        return f"{self.name}-{fingerprint(self.key, str(signature))}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        entries_wanted.add(entry := self._entry(sig))
        for folder in cache_folders():
            with contextlib.suppress(Exception):
                return internals.load_kernel(read_entry(folder / entry), target_context)
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        folder = cache_folder()
        # Dynamic globals are addresses that are valid in only one process.
        if folder and self.key and not cres.library.has_dynamic_globals:
            with contextlib.suppress(OSError):
                write_entry(folder / self._entry(sig), internals.dump_kernel(cres))
