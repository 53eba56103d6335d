"""The blocks of a tiled TIFF, which any worker can compress and one thread then appends.

GDAL takes only pixels, and compresses them where the file is open. So GDAL writes a file that has
every tag but no block, and this module adds the blocks. The layout is that of TIFF 6.0, sections 2
and 15, and of BigTIFF.
"""

import os
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import deflate
import numpy as np

from lidartools.raster.grid import Image
from lidartools.raster.tile_store import WINDOW_SIDE

BLOCK_SIDE = WINDOW_SIDE  # each window of a raster is stored as one block
_TILE_OFFSETS, _TILE_BYTE_COUNTS = 324, 325  # the tags whose arrays say where each block is
_INTEGER_CODES = {3: "H", 4: "I", 16: "Q"}  # struct's code for each of TIFF's types

Compressed = list[bytes]  # one block of each band, with no bytes if it holds only nodata


def compress_blocks(pixels: Image, nodata: float) -> Compressed:
    """Each band's block of these pixels. A block at the raster's edge is padded with nodata."""
    height, width = pixels.shape[-2:]
    block, compressed = np.full((BLOCK_SIDE, BLOCK_SIDE), nodata, pixels.dtype), []
    for band in pixels.reshape(-1, height, width):
        block[:height, :width] = band
        empty = (np.isnan(block) if np.isnan(nodata) else block == block.dtype.type(nodata)).all()
        # Every reader knows deflate. We use its fastest level and no predictor: on noisy floats the
        # other choices take at least a third more time, and save less than a tenth of the size.
        # libdeflate is thrice as fast as zlib. ISA-L is faster, but its bytes vary between threads.
        compressed.append(b"" if empty else bytes(deflate.zlib_compress(block.data, 1)))
    return compressed


class _TagArray(NamedTuple):
    """Where a tag's array of integers lies in the file."""

    start: int
    item: struct.Struct

    def store(self, file: BinaryIO, index: int, value: int) -> None:
        file.seek(self.start + index * self.item.size)
        file.write(self.item.pack(value))


class BlockAppender:
    """Adds blocks to a TIFF that has none, and whose bands are stored one after another."""

    def __init__(self, path: Path, width: int, height: int) -> None:
        self.across, self.down = -(-width // BLOCK_SIDE), -(-height // BLOCK_SIDE)
        with path.open("rb") as file:
            arrays = _integer_arrays(file)
        self.offsets, self.byte_counts = arrays[_TILE_OFFSETS], arrays[_TILE_BYTE_COUNTS]
        self.file = path.open("r+b")

    def append(self, row: int, column: int, blocks: Compressed) -> None:
        """Store the blocks whose corner is at this pixel."""
        for band, data in enumerate(blocks):
            if data:
                index = (band * self.down + row // BLOCK_SIDE) * self.across + column // BLOCK_SIDE
                offset = self.file.seek(0, os.SEEK_END)
                self.file.write(data)
                self.offsets.store(self.file, index, offset)
                self.byte_counts.store(self.file, index, len(data))

    def close(self) -> None:
        self.file.close()


def _integer_arrays(file: BinaryIO) -> dict[int, _TagArray]:
    """Each array of integers in the first directory of a TIFF, by its tag."""
    order = "<" if file.read(2) == b"II" else ">"

    def read(codes: str) -> tuple[int, ...]:
        return struct.unpack(order + codes, file.read(struct.calcsize(order + codes)))

    is_big = read("H") == (43,)
    offset_code, offset_size = ("Q", 8) if is_big else ("I", 4)
    file.seek(offset_size)
    file.seek(*read(offset_code))
    (entries,), arrays = read("Q" if is_big else "H"), {}
    for _ in range(entries):
        tag, kind, count, offset = read("HH" + 2 * offset_code)
        if kind in _INTEGER_CODES:
            item = struct.Struct(order + _INTEGER_CODES[kind])
            # An array that is no longer than an offset takes the offset's place.
            in_place = count * item.size <= offset_size
            arrays[tag] = _TagArray(file.tell() - offset_size if in_place else offset, item)
    return arrays
