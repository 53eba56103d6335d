"""Finding the chunks of a compressed pulse file, and caching their decompressed records.

The pulses are compressed in independent chunks, usually of 50,000. Eight bytes before the first
chunk give the place of a table of the chunks' lengths, which follows the last chunk.
"""

import struct
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lidartools._typing import Bytes, Integers
from lidartools.errors import FileError
from lidartools.formats.pulsewaves.header import source_id_bytes
from lidartools.formats.pulsewaves.pulsezip.pulses import decode_chunk
from lidartools.formats.pulsewaves.structures import MAX_CHUNK_BYTES, MAX_CHUNKS, PULSE, Row, Table
from lidartools.formats.random_access import RandomAccessFile
from lidartools.formats.range_coding import range_decoder
from lidartools.formats.range_coding.range_decoder import next_byte, read_integer
from lidartools.formats.range_coding.symbol_models import ModelPlan
from lidartools.jit import kernel
from lidartools.waveforms import offsets_of

_VARYING = 2**32 - 1  # as the pulses per chunk, this means that the table gives each chunk's own
_CACHE_BYTES = 48 << 20  # enough for 20 decompressed chunks of the usual size


@dataclass
class _CachedChunk:
    """A chunk's records. Threads that want the same chunk wait for the first to decompress it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    records: Bytes | None = None


class ChunkTable:
    """Chunk c starts at byte `starts[c]` with pulse `first_pulses[c]`. Both have one extra entry.

    `parameters` is the payload of the file's compression record. `report` is called for
    any damage that leaves other pulses readable, and may raise.
    """

    def __init__(
        self, file: RandomAccessFile, header: Row, parameters: bytes, report: Callable[[str], None]
    ) -> None:
        self._file, self._report_damage = file, report
        self._pulse_size, self._id_bytes = int(header["pulse_size"]), source_id_bytes(header)
        self._lengths_known = True
        self._cache: dict[int, _CachedChunk] = {}
        self._lock = threading.Lock()
        per_chunk, pulses = self._pulses_per_chunk(parameters), int(header["pulses"])
        first_chunk = int(header["pulse_offset"]) + 8
        (table,) = struct.unpack("<q", file.read(first_chunk - 8, 8))
        if table not in (-1, first_chunk - 8):  # either of these means that there is no table
            try:
                self._read_table(table, first_chunk, pulses, per_chunk)
                return
            except ValueError as error:
                report(str(error))
        if per_chunk == _VARYING:
            raise FileError(file.path, "has chunks of varying size, and no table of them")
        self._find_chunks(first_chunk, pulses, per_chunk)

    def _pulses_per_chunk(self, parameters: bytes) -> int:
        """Check that the compression record describes pulses that we can decode.

        It has a compressor (1), a coder (0), 8 bytes of version, the pulses per chunk, and a list
        of the items in a pulse, each with a type, a size and a version (1). The types are 1001 for
        the standard fields, 1002 or 1003 for a 16-bit or 32-bit source id, and 1000 for extra
        bytes.
        """
        extra_bytes = self._pulse_size - PULSE.itemsize - self._id_bytes
        items = [(1001, PULSE.itemsize), (1001 + self._id_bytes // 2, self._id_bytes)]
        items = [item for item in [*items, (1000, extra_bytes)] if item[1]]
        listed = struct.pack("<H", len(items)) + b"".join(struct.pack("<3H", *i, 1) for i in items)
        known = parameters.startswith(struct.pack("<HH", 1, 0)) and self._id_bytes <= 4
        if not (known and parameters[16:].startswith(listed)):
            raise FileError(self._file.path, "record 5 names a compression that can't be read")
        per_chunk = int.from_bytes(parameters[12:16], "little")
        if not per_chunk:
            raise FileError(self._file.path, "record 5 gives 0 pulses per chunk")
        return per_chunk

    def _read_table(self, at: int, first_chunk: int, pulses: int, per_chunk: int) -> None:
        """Read the table at byte `at`. Raises ValueError if it is damaged."""
        size = self._file.size
        if at + 8 > size:
            raise ValueError(f"is cut short: it ends at byte {size:,}, before its chunk table")
        if at < first_chunk:
            raise ValueError(f"the chunk table's position, {at:,}, is impossible")
        version, chunks = struct.unpack("<II", self._file.read(at, 8))
        if version or chunks > min((at - first_chunk) // self._pulse_size, MAX_CHUNKS):
            raise ValueError(f"the chunk table at byte {at:,} is damaged")
        stream = self._file.read(at + 8, min(size - at - 8, 16 * chunks + 4))
        (counts, lengths), used = decode_table(stream, chunks, counted=per_chunk == _VARYING)
        if used > len(stream) or (lengths < self._pulse_size).any() or (counts < 0).any():
            raise ValueError(f"the chunk table at byte {at:,} is cut short or damaged")
        if first_chunk + lengths.sum() != at:
            raise ValueError(f"the chunk table at byte {at:,} does not match the chunks")
        if per_chunk != _VARYING:
            counts = np.clip(min(pulses, 1 << 60) - per_chunk * np.arange(chunks), 0, per_chunk)
        if counts.sum() != pulses or not counts.all():
            cause = f"the header's number of pulses, {pulses:,}, is not that of its chunks"
            raise ValueError(cause)
        self._check_size(counts.max(initial=0))
        self.first_pulses, self.starts = offsets_of(counts), first_chunk + offsets_of(lengths)
        self.end = at + 8 + used

    def _find_chunks(self, at: int, pulses: int, per_chunk: int) -> None:
        """Without a table, only decompressing a chunk shows where the next one starts."""
        firsts, starts = [0], [at]
        while firsts[-1] < pulses:
            count = self._check_size(min(per_chunk, pulses - firsts[-1]))
            window = min(2 * count * self._pulse_size + 256, self._file.size - starts[-1])
            records, used = self._decode(starts[-1], window, count)
            if len(records):
                firsts.append(firsts[-1] + len(records))
                starts.append(min(starts[-1] + used, self._file.size))
            if len(records) < count or len(starts) > MAX_CHUNKS:
                self._report_damage(f"is cut short: it holds {firsts[-1]:,} of {pulses:,} pulses")
                break
        self.first_pulses, self.starts = np.array(firsts), np.array(starts)
        self.end, self._lengths_known = starts[-1], False

    def _check_size(self, count: int) -> int:
        if count > (limit := MAX_CHUNK_BYTES // self._pulse_size):
            cause = f"has a chunk of {count:,} pulses; the limit is {limit:,}"
            raise FileError(self._file.path, cause)
        return count

    def _decode(self, at: int, length: int, pulses: int) -> tuple[Bytes, int]:
        chunk = self._file.array(at, length)
        return decode_chunk(chunk, pulses, self._pulse_size, self._id_bytes)

    def read(self, start: int, stop: int) -> tuple[Integers, Bytes]:
        """The numbers and records of these pulses, leaving out those of damaged chunks."""
        numbers, parts = [np.arange(0)], [np.empty((0, self._pulse_size), np.uint8)]
        first, last = np.searchsorted(self.first_pulses, [start, stop - 1], "right") - 1
        for chunk in range(first, last + 1 if stop > start else first):
            base = int(self.first_pulses[chunk])
            skipped = max(start - base, 0)
            parts.append(self._records(chunk)[skipped : stop - base])
            numbers.append(base + skipped + np.arange(len(parts[-1])))
        return np.concatenate(numbers), np.concatenate(parts)

    def _records(self, chunk: int) -> Bytes:
        """A chunk's records, from a cache that drops the least recently used chunk first."""
        with self._lock:
            cached = self._cache[chunk] = self._cache.pop(chunk, _CachedChunk())
            pulses = int(self.first_pulses[chunk + 1] - self.first_pulses[chunk])
            while len(self._cache) > min(max(2, _CACHE_BYTES // (pulses * self._pulse_size)), 256):
                del self._cache[next(iter(self._cache))]
        with cached.lock:
            if cached.records is None:
                at, stop = self.starts[chunk : chunk + 2].tolist()
                records, used = self._decode(at, min(stop - at, 2 * MAX_CHUNK_BYTES), pulses)
                if len(records) < pulses or (self._lengths_known and used != stop - at):
                    where = f"at byte {at:,}, from pulse {self.first_pulses[chunk]:,} on"
                    self._report_damage(f"the chunk {where}, is damaged")
                    records = records[:0]
                cached.records = records
            return cached.records


def decode_table(stream: bytes, chunks: int, counted: bool) -> tuple[Integers, int]:
    """Decode the table of chunks, and also return how many bytes it took.

    Its two rows are the chunks' numbers of pulses, if those are `counted`, and their lengths.
    """
    plan = ModelPlan()
    plan.integer_coder(32, 2)
    entries = np.zeros((2, chunks), np.int64)
    data = np.frombuffer(bytearray(stream + bytes(64)), np.uint8)
    return entries, _decode_table(data, len(stream), plan.build(), counted, entries)


@kernel(allocates=False)
def _decode_table(data: Bytes, limit: int, models: Table, counted: bool, entries: Integers) -> int:
    decoder = range_decoder.start_decoder(data, 0)
    for chunk in range(entries.shape[1]):
        for row in range(0 if counted else 1, 2):
            before = entries[row, chunk - 1] if chunk else 0
            entries[row, chunk], decoder = read_integer(decoder, data, models, 0, 32, before, row)
        if next_byte(decoder) > limit:
            break
    return next_byte(decoder) if entries.shape[1] else 0
