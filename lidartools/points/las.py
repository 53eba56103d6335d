"""Writes echoes as LAS 1.4 or LAZ, in point format 6, with their properties as extra bytes."""

import contextlib
import io
import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import LasZipVlr, WktCoordinateSystemVlr
from pyproj import CRS
from pyproj.exceptions import CRSError

from lidartools import __version__
from lidartools._typing import Integers
from lidartools.extents import Span
from lidartools.points.las_records import (
    MAX_COORDINATE,
    STORED_TYPES,
    Chunk,
    RecordFormat,
    Table,
)
from lidartools.runtime.parallel import ordered_map

log = logging.getLogger(__name__)

MAX_NAME_LENGTH = 32  # of an extra dimension
_CHUNK_POINTS = lazrs.LazVlr.new_for_compression(6, 0).chunk_size()  # 50,000
_WEEK_S = 604_800
_UNADJUSTED_S = 1e9  # standard GPS time passed this in 2011, and adjusted time won't until 2043
# The columns that LAS's standard fields hold in full. All the others become extra bytes.
_HELD_IN_FULL = ("x", "y", "z", "elevation", "classification", "gps_time", "scan_angle")
# lidR loads only the first few extra bytes, so these come straight after the ones asked for.
LIDR_FIELDS = 9
_MOST_USEFUL = (
    *("amplitude", "width", "energy", "backscatter", "cross_section"),
    *("range", "range_error", "saturated", "pulse", "rise_time", "fall_time"),
)


@dataclass(frozen=True)
class LasMetadata:
    """What a LAS header says of its points."""

    crs: str | None
    system: str  # the scanner's name
    adjusted_time: bool  # whether the input says that its times are adjusted standard GPS time
    units: Mapping[str, str]  # of each column that is to be extra bytes, in their order
    source_ids: Callable[[Integers], Integers] | None = None  # of the pulses with these numbers
    line: int = 0  # the source ID of pulses that have none
    title: str = ""  # what warnings call the flight


def extra_bytes(columns: Iterable[str], asked: Iterable[str]) -> list[str]:
    """The columns that LAS has no field for: first those asked for, and then the most useful."""
    extra = [name for name in columns if name not in _HELD_IN_FULL]
    return [name for name in dict.fromkeys([*asked, *_MOST_USEFUL, *extra]) if name in extra]


def bounds_of(tables: Iterable[Table]) -> Span:
    """The minimum and maximum of x, y and z, over the echoes that have a position."""
    span = Span(3)
    for table in map(_placed, tables):
        span.add(np.array([table[name] for name in "xyz"]).T)
    return span


def write_las(
    path: Path,
    tables: Iterable[Table],
    metadata: LasMetadata,
    *,
    compress: bool,
    threads: int = 1,
    bounds: Span | None = None,
) -> None:
    """Write one or more tables as they come. Other threads make and compress the chunks.

    Coordinates are stored in millimetres from the middle of the first chunk. An echo more than
    2,147 km from there does not fit, and raises `TooWide`. Given the `bounds` of all the tables,
    the scale is instead made coarse enough for every echo.
    """
    groups = _groups(tables, metadata.title)
    first = next(groups)
    types = {n: np.dtype(STORED_TYPES.get(n, first[0][n].dtype)) for n in metadata.units}
    header = _header(types, metadata, bounds or bounds_of(first))
    format = RecordFormat(header.offsets, header.scales, types, compress)
    if compress:
        laz = lazrs.LazVlr.new_for_compression(6, header.point_format.num_extra_bytes)
        header.are_points_compressed = True
        header.vlrs.append(LasZipVlr(laz.record_data()))
    with (
        path.open("wb") as file,
        contextlib.closing(_chunks(chain([first], groups), format, metadata, threads)) as chunks,
    ):
        header.write_to(file)
        file.write(bytes(8 * compress))  # room for the place of LAZ's table of chunks
        sizes = _append(file, chunks, header, metadata)
        end = file.tell()
        if compress:
            lazrs.write_chunk_table(table := io.BytesIO(), sizes, laz)
            file.write(table.getvalue())
        file.seek(0)
        header.write_to(file)
        file.write(end.to_bytes(8, "little") * compress)


def _groups(tables: Iterable[Table], title: str) -> Iterator[list[Table]]:
    """Slices of the tables, in a group for each chunk. Only the last may be short, or empty.

    LAZ also allows a chunk for each table, but laspy then seeks to the wrong points.
    """
    group: list[Table] = []
    room, unplaced = _CHUNK_POINTS, 0
    for table in tables:
        rest = _placed(table)
        unplaced += len(table["x"]) - len(rest["x"])
        while len(rest["x"]) >= room:
            yield [*group, {name: column[:room] for name, column in rest.items()}]
            rest = {name: column[room:] for name, column in rest.items()}
            group, room = [], _CHUNK_POINTS
        if len(rest["x"]):
            group, room = [*group, rest], room - len(rest["x"])
    yield group or [rest]
    if unplaced:
        message = "%s: %d echoes have no place in the output system, and are left out"
        log.warning(message, title, unplaced)


def _placed(table: Table) -> Table:
    """The rows that have a position."""
    placed = np.isfinite(table["x"]) & np.isfinite(table["y"]) & np.isfinite(table["z"])
    return table if placed.all() else {name: column[placed] for name, column in table.items()}


def _chunks(
    groups: Iterable[list[Table]], format: RecordFormat, metadata: LasMetadata, threads: int
) -> Generator[Chunk, None, None]:
    """The chunk for each group that has rows. Closing this stops the threads."""

    def make(group: list[Table]) -> Chunk:
        table = group[0]
        if len(group) > 1:
            table = {name: np.concatenate([part[name] for part in group]) for name in table}
        ids = np.zeros(len(table["x"]), np.int64)
        if metadata.source_ids:  # part by part, since they may be far apart in the input
            ids = np.concatenate([metadata.source_ids(part["pulse"]) for part in group])
        return format.chunk(table, np.where(ids == 0, metadata.line, ids))

    yield from ordered_map(make, (group for group in groups if len(group[0]["x"])), threads)


def _append(
    file: BinaryIO, chunks: Iterable[Chunk], header: laspy.LasHeader, metadata: LasMetadata
) -> list[tuple[int, int]]:
    """Write the chunks, and sum them up in the header. Returns each one's points and bytes."""
    sizes, span, unsourced = [], Span(4), 0
    for chunk in chunks:
        sizes.append((int(chunk.by_return.sum()), file.write(chunk.data.data)))
        span.add(np.array([chunk.span.low, chunk.span.high]))
        header.number_of_points_by_return += chunk.by_return.astype(np.uint64)
        unsourced += chunk.unsourced
    header.point_count = sum(points for points, _ in sizes)
    header.mins = header.offsets + span.low[:3] * header.scales
    header.maxs = header.offsets + span.high[:3] * header.scales
    header.global_encoding.gps_time_type = _time_type(metadata, span.low[3], span.high[3])
    if unsourced:
        message = "%s: %d echoes have a source ID too large for LAS, and are given 0"
        log.warning(message, metadata.title, unsourced)
    return sizes


def _header(types: Mapping[str, np.dtype], metadata: LasMetadata, bounds: Span) -> laspy.LasHeader:
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.system_identifier = metadata.system.encode("ascii", "replace")[:31].decode()
    header.generating_software = f"lidartools {__version__}"
    header.global_encoding.wkt = True
    header.add_extra_dims([laspy.ExtraBytesParams(n, types[n], metadata.units[n]) for n in types])
    # No minimum or maximum is declared. LAS then wants both to be zero, but laspy fills them.
    for vlr in header.vlrs.get("ExtraBytesVlr"):
        for extra in vlr.extra_bytes_structs:
            extra.options = 0
            extra._min = extra._max = type(extra._min)()
    crs = CRS(metadata.crs) if metadata.crs else None
    if crs:
        header.vlrs.append(WktCoordinateSystemVlr(_wkt(crs)))
    # Scales are powers of ten. A millimetre on the ground is about 1e-8 degrees.
    finest = np.array([-8, -8, -3] if crs and crs.is_geographic else [-3, -3, -3])
    header.offsets = np.rint((bounds.low + bounds.high) / 2)
    reach = np.maximum(bounds.high - header.offsets, header.offsets - bounds.low) + 1e-9
    header.scales = 10.0 ** np.maximum(finest, np.ceil(np.log10(reach / (MAX_COORDINATE - 1))))
    return header


def _time_type(metadata: LasMetadata, earliest: float, latest: float) -> laspy.header.GpsTimeType:
    """LAS has only two types of time, so what can't be seconds of the week is the other."""
    if latest >= _UNADJUSTED_S and not metadata.adjusted_time:
        log.warning(
            "%s: times of %.0f s are flagged as adjusted standard GPS time, and are written as they"
            " are; if they are plain GPS time, other programs will take them as 1e9 s too late",
            metadata.title,
            latest,
        )
    in_week = earliest >= 0 and latest <= _WEEK_S
    return laspy.header.GpsTimeType(int(metadata.adjusted_time or not in_week))


def _wkt(crs: CRS) -> str:
    """The system as WKT 1, which LAS 1.4 asks for, or as WKT 2 if WKT 1 can't express it."""
    with contextlib.suppress(CRSError):
        return crs.to_wkt("WKT1_GDAL")
    return crs.to_wkt()
