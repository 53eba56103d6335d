"""Keeps binned echoes until every flight has been read, and reads them back by window.

`SpillStore` takes the records in, and gives back entries of the tile index that say where they
went. `TileStore` is such an index together with the means to read its records.
"""

import contextlib
import io
import itertools
import os
import secrets
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lidartools.errors import FileError
from lidartools.raster.binning import FIRST_VALUE_FIELD, BinnedEchoes, Records, TileIndex
from lidartools.raster.grid import Window
from lidartools.runtime import portable
from lidartools.runtime.files import blame

# Rasters are reduced and written in windows of this many pixels a side, the size of GeoTIFF blocks.
WINDOW_SIDE = 256
BATCH_RECORDS = 2**16  # how many are read at once: few enough to stay in the processor's cache


class ScratchError(FileError):
    """The scratch folder failed, which is no fault of the flight that was being read."""


def _spill_path(folder: Path, buffer: int) -> Path:
    return folder / f"{buffer:016x}.echoes"


class SpillStore:
    """Takes records from any thread, into memory at first and then into a scratch file.

    Arrays in memory have negative buffer numbers. The file has a random positive one, so no two
    stores write to the same file. A record counts only if its entry reaches the tile index, so a
    task that a cluster runs twice can't count its echoes twice.
    """

    def __init__(self, folder: Path, memory: int) -> None:
        self.folder = folder
        self.in_memory: dict[int, Records] = {}  # by buffer number
        self._memory = self._free_bytes = memory
        self._file_number = secrets.randbits(63)
        self._file_made = False
        self._spilled = 0  # records
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy that is sent to a worker is a new store, with a file of its own.

        It keeps nothing in memory, since no other process could read that.
        """
        return SpillStore, (self.folder, 0)

    def put(self, binned: BinnedEchoes) -> TileIndex:
        """Keep a block's records, and return their entries for the tile index."""
        records, index = binned.records, binned.tile_index
        with self._lock:
            if records.nbytes <= self._free_bytes:
                self._free_bytes -= records.nbytes
                buffer, start = -1 - len(self.in_memory), 0
                self.in_memory[buffer] = records
            else:
                buffer, start = self._file_number, self._spilled
                self._spilled += len(records)
        if buffer >= 0:
            self._spill(records, start)
        index["buffer"] = buffer
        index["start"] += start
        return index

    def _spill(self, records: Records, start: int) -> None:
        path = _spill_path(self.folder, self._file_number)
        try:
            # The file is made only once. If it were removed and made again, it would read as zeros
            # where the earlier echoes had been.
            with self._lock:
                if not self._file_made:
                    path.touch(exist_ok=False)
                    self._file_made = True
            with os.fdopen(portable.open_descriptor(path, os.O_WRONLY), "wb") as file:
                file.seek(start * records.strides[0])
                file.write(records.data)
        except OSError as error:
            cause = f"can't spill echoes here: {error.strerror}; --scratch names another folder"
            if not self._memory and not self.folder.is_dir():  # only a worker's store has no memory
                cause = "is not seen by a worker; --scratch must name a shared folder"
                raise ScratchError(self.folder, cause) from None  # so that it isn't tried again
            raise ScratchError(self.folder, cause) from error


@dataclass(frozen=True)
class TileStore:
    """All or part of a tile index, in the order of its echoes, and the means to read them."""

    index: TileIndex
    properties: Sequence[str]  # in the order of a record's fields
    folder: Path
    in_memory: Mapping[int, Records]

    def touching(self, window: Window) -> Self:
        """The part of the store whose entries reach into a window."""
        across = (self.index["left"] < window.right) & (self.index["right"] > window.left)
        down = (self.index["top"] < window.bottom) & (self.index["bottom"] > window.top)
        return replace(self, index=self.index[across & down])

    def windows(self, extent: Window) -> Iterator[tuple[Window, Self]]:
        """Cut a raster's extent into windows, and give each with the part that touches it.

        Windows come row by row, and those that no entry touches are skipped.
        """
        index, side = self.index, WINDOW_SIDE
        windows_across = -(-extent.width // side)
        # A tile is no larger than a window, so an entry touches only the windows of its corners.
        columns = (np.array([index["left"], index["right"] - 1]) - extent.left) // side
        rows = (np.array([index["top"], index["bottom"] - 1]) - extent.top) // side
        corner_windows = rows[:, None] * windows_across + columns
        # Make one number of each pair of a window and an entry, sort those, and drop repeats.
        pairs = np.sort(corner_windows * len(index) + np.arange(len(index)), axis=None)
        numbers, entries = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(index))
        starts = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))
        for start, stop in itertools.pairwise(starts):
            row, column = divmod(int(numbers[start]), windows_across)
            left, top = extent.left + column * side, extent.top + row * side
            right, bottom = min(left + side, extent.right), min(top + side, extent.bottom)
            own = index.take(entries[start:stop])  # indexing would copy them a field at a time
            yield Window(left, top, right, bottom), replace(self, index=own)

    def batches(self) -> Iterator[Records]:
        """The records in order, a batch at a time. Each batch is overwritten by the next."""
        size = min(BATCH_RECORDS, int(self.index["count"].sum()))
        batch, filled = np.empty((size, FIRST_VALUE_FIELD + len(self.properties))), 0
        with contextlib.closing(_BufferReader(self)) as reader:
            for buffer, start, count in self.index[["buffer", "start", "count"]].tolist():
                while count:
                    taken = min(count, size - filled)
                    reader.read(buffer, start, batch[filled : filled + taken])
                    start, count, filled = start + taken, count - taken, filled + taken
                    if filled == size:
                        yield batch
                        filled = 0
        if filled:
            yield batch[:filled]


def extent_of(index: TileIndex) -> Window:
    """The smallest window that holds all the echoes of these entries."""
    left, top = int(index["left"].min()), int(index["top"].min())
    return Window(left, top, int(index["right"].max()), int(index["bottom"].max()))


class _BufferReader:
    """Copies records out of memory or scratch files, and keeps only the latest file open."""

    def __init__(self, store: TileStore) -> None:
        self.store = store
        self.files: dict[int, io.FileIO] = {}

    def read(self, buffer: int, start: int, into: Records) -> None:
        if buffer < 0:
            into[:] = self.store.in_memory[buffer][start : start + len(into)]
            return
        with blame(self.store.folder):
            if buffer not in self.files:
                self.close()
                self.files[buffer] = io.FileIO(_spill_path(self.store.folder, buffer))
            got = portable.read_at(self.files[buffer], into.data, start * into.strides[0])
        if got != into.nbytes:
            raise ScratchError(self.store.folder, "a scratch file was cut short during the run")

    def close(self) -> None:
        while self.files:
            self.files.popitem()[1].close()
