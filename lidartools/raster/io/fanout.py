"""Feeds each window to several raster writers, which have threads of their own."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from lidartools.raster.grid import Image, Window
from lidartools.raster.io.tiff_blocks import Compressed
from lidartools.raster.io.writers import RasterProfile, Writer
from lidartools.runtime import portable
from lidartools.runtime.files import blame

# A window, and each raster's pixels in it, in the form that its writer takes.
WindowImages = tuple[Window, Sequence[Image | Compressed]]
WriterMaker = Callable[[Path, RasterProfile], Writer]


class Target(NamedTuple):
    """A raster to write."""

    final: Path  # the name that it will have, which error messages give
    partial: Path  # where it is written
    profile: RasterProfile


def write_rasters(
    kind: WriterMaker, targets: Sequence[Target], windows: Iterable[WindowImages], threads: int
) -> None:
    """Write and close each target's partial file.

    Each window has an image for each target. Its rows and columns count from the rasters' corner.
    """
    # There are more threads than cores. Otherwise, with three rasters on two cores, one thread
    # would have two of them and the other core would be idle half the time.
    count = min(len(targets), 2 * threads - 1)
    max_pending = 2 * count if threads > 1 else 0
    workers = [_WriterThread(kind, targets[i::count]) for i in range(count)]
    try:
        pending = deque(each.submit(each.open) for each in workers)
        for window, images in windows:
            for i, each in enumerate(workers):
                pending.append(each.submit(each.write, window, images[i::count]))
            while len(pending) > max_pending:
                pending.popleft().result()
        while pending:
            pending.popleft().result()
        for finished in [each.submit(each.finish) for each in workers]:
            finished.result()
    finally:
        for each in workers:
            each.submit(each.abandon)
        for each in workers:
            each.shutdown()


class _WriterThread(ThreadPoolExecutor):
    """One thread, and the writers that it alone opens, uses and closes.

    Writers never run on the main thread. Python handles signals there, and a Ctrl-C that came
    while GDAL was calling back into Python would be lost.
    """

    def __init__(self, kind: WriterMaker, targets: Sequence[Target]) -> None:
        super().__init__(max_workers=1)
        self.kind, self.targets = kind, targets
        self.writers: list[Writer] = []

    def open(self) -> None:
        for target in self.targets:
            with blame(target.final):
                self.writers.append(self.kind(target.partial, target.profile))

    def write(self, window: Window, images: Sequence[Any]) -> None:
        for target, writer, pixels in zip(self.targets, self.writers, images, strict=True):
            with blame(target.final):
                writer.write(window.top, window.left, pixels)

    def finish(self) -> None:
        for target in self.targets:
            with blame(target.final):
                self.writers.pop(0).close()
                portable.flush_to_disk(target.partial)

    def abandon(self) -> None:
        """Close any writer that is still open, as some are after an error."""
        while self.writers:
            with contextlib.suppress(Exception):
                writer = self.writers.pop()
                getattr(writer, "abandon", writer.close)()
