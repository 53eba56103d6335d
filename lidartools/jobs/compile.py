"""The `compile` job: fills the cache with every kernel, so that no later run has to compile."""

import logging
import os
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from lidartools.errors import FileError, LidarToolsError
from lidartools.jit import cache, inventory
from lidartools.jobs.rehearsals import STAGES
from lidartools.runtime.files import blame
from lidartools.runtime.parallel import default_threads
from lidartools.runtime.progress import progress
from lidartools.runtime.scratch import scratch_folder
from lidartools.settings import Settings

log = logging.getLogger(__name__)

_MAX_PROCESSES = 4  # each takes up to 0.5 GB, and more would only wait for the slowest
_POLL_SECONDS = 0.05
_REHEARSE = (sys.executable, "-P", "-m", "lidartools.jobs.rehearsals")


@dataclass(frozen=True)
class KernelFolder:
    """A cache that holds every kernel."""

    path: Path
    entries: tuple[str, ...]  # the files in it that this installation and CPU need


def compile_kernels(settings: Settings | None = None) -> KernelFolder:
    """Compile all that any command can need, for this kind of CPU, unless the cache has it.

    The cache is the folder $LIDARTOOLS_CACHE, or else `~/.cache/lidartools`. `settings.threads`
    limits how many processes compile at once.
    """
    if inventory.INTERPRETED:
        raise LidarToolsError("nothing can be compiled while NUMBA_DISABLE_JIT is set")
    listed = inventory.inventory_path(folder := _folder_to_fill())
    if not (entries := inventory.built_entries(listed)):
        if not os.access(folder, os.W_OK):
            advice = "set LIDARTOOLS_CACHE to a folder that can"
            raise FileError(
                folder, f"lacks kernels for this machine, and can't be written; {advice}"
            )
        log.info("compiling every kernel for this machine, which takes a few minutes")
        wanted = _rehearse(folder, settings or Settings())
        with blame(folder):
            inventory.write_inventory(listed, wanted)
        if not (entries := inventory.built_entries(listed)):
            raise FileError(folder, "did not keep every kernel; its disk may be full")
    if folder == cache.temporary_cache():
        log.warning("other machines can't see %s; set LIDARTOOLS_CACHE to a shared folder", folder)
    return KernelFolder(folder, tuple(entries))


def _folder_to_fill() -> Path:
    """The first that a run reads. A run can do without the one that is named, but we must not."""
    if named := os.environ.get("LIDARTOOLS_CACHE"):
        with blame(named):
            Path(named).mkdir(parents=True, exist_ok=True)
        return Path(named).absolute()
    if not cache.cache_folders():
        raise LidarToolsError("there is no folder to keep kernels in; set LIDARTOOLS_CACHE to one")
    return cache.cache_folders()[0].absolute()


def _rehearse(folder: Path, settings: Settings) -> set[str]:
    """Run every rehearsal with this cache, and return the entries that they used."""
    at_once = min(settings.threads or default_threads(), _MAX_PROCESSES)
    environment = {
        **os.environ,
        "LIDARTOOLS_CACHE": str(folder),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),  # this very installation
    }
    entries = set()
    with (
        scratch_folder(settings.scratch) as scratch,
        progress(sum(map(len, STAGES)), "compiling", "steps") as advance,
    ):
        for stage in STAGES:
            for name in _run_each(list(stage), scratch, environment, at_once):
                log.debug("compiled for %s", name)
                entries.update((scratch / name / "entries").read_text().split())
                advance(1)
    return entries


def _run_each(
    names: Sequence[str], scratch: Path, environment: dict[str, str], at_once: int
) -> Iterator[str]:
    """Yield each name as it ends. Each has a process, since numba compiles one thing at a time."""
    waiting, running = deque(names), dict[str, subprocess.Popen]()
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                name = waiting.popleft()
                (scratch / name).mkdir()
                command = [*_REHEARSE, name, str(scratch / name)]
                with (scratch / name / "log").open("wb") as said:
                    running[name] = subprocess.Popen(command, env=environment, stderr=said)
            time.sleep(_POLL_SECONDS)
            for name in [name for name, process in running.items() if process.poll() is not None]:
                if status := running.pop(name).returncode:
                    raise _failure(
                        name, status, (scratch / name / "log").read_text(errors="replace")
                    )
                yield name
    finally:
        for process in running.values():
            process.kill()
            process.wait()


def _failure(name: str, status: int, said: str) -> LidarToolsError:
    log.debug("%s", said)
    killed = "it was killed, perhaps for lack of memory; a lower --threads needs less"
    cause = killed if status < 0 else said.strip().rpartition("\n")[2]
    return LidarToolsError(f"compiling for {name} failed: {cause}")
