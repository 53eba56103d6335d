"""Turns a table of echoes into the point records of LAS 1.4, in format 6 with extra bytes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes, Floats, Integers
from lidartools.extents import Span
from lidartools.points.laz.chunks import compress

Table = Mapping[str, NDArray[Any]]

# The limits of LAS's fields: a return number has 4 bits, and a coordinate is a signed 32 bits.
MAX_RETURNS = 15
MAX_COORDINATE = 2**31 - 2
_MAX_SOURCE_ID = 65535
_SCAN_ANGLE_STEP = 0.006  # degrees
_STANDARD_FIELDS = [
    *[("X", "<i4"), ("Y", "<i4"), ("Z", "<i4"), ("Intensity", "<u2")],
    *[("Returns", "u1"), ("Flags", "u1"), ("Class", "u1"), ("User data", "u1")],
    *[("Scan angle", "<i2"), ("Source ID", "<u2"), ("GPS time", "<f8")],
]
# The columns that the standard fields are made from.
STANDARD_COLUMNS = (*"xyz", "gps_time", "scan_angle", "amplitude", "echo", "echoes", "channel")
# Counts and flags are stored in small integers. Any other column keeps its own type.
STORED_TYPES = {"echo": "u2", "echoes": "u2", "channel": "u1", "saturated": "u1", "fallback": "u1"}


class TooWide(Exception):
    """The echoes spread beyond what 32 bits can hold at the scale that was chosen."""


@dataclass(frozen=True)
class Chunk:
    """Some of a file's points as they are stored, and what its header must know of them."""

    data: Bytes
    span: Span  # of the stored X, Y, Z and GPS time
    by_return: Integers  # how many points have each return number, from 1
    unsourced: int  # points whose source ID is too large


@dataclass(frozen=True)
class RecordFormat:
    """How one file stores its points."""

    offsets: Floats
    scales: Floats
    extra_types: Mapping[str, np.dtype]  # of the columns that are extra bytes, in their order
    compressed: bool

    def chunk(self, table: Table, source_ids: Integers) -> Chunk:
        """A table's points. An echo that is too far from the offsets raises `TooWide`."""
        offsets, scales = self.offsets[:, None], self.scales[:, None]
        stored = np.rint((np.array([table[name] for name in "xyz"]) - offsets) / scales)
        times, span = _or_zero(table["gps_time"]), Span(4)
        span.add(np.vstack([stored, times]).T)
        if max(-span.low[:3].min(), span.high[:3].max()) > MAX_COORDINATE:
            raise TooWide
        points = np.zeros(len(times), [*_STANDARD_FIELDS, *self.extra_types.items()])
        points["X"], points["Y"], points["Z"] = stored
        points["Intensity"] = np.rint(_or_zero(table["amplitude"])).clip(0, 65535)
        # In a pulse of more than 15 echoes only the last is numbered 15, so that a filter for last
        # returns still finds just that one.
        echo, echoes = table["echo"], table["echoes"]
        number = np.minimum(echo, (echo == echoes) + np.int32(MAX_RETURNS - 1))
        points["Returns"] = number + 16 * np.minimum(echoes, MAX_RETURNS)
        points["Flags"] = 16 * np.minimum(table["channel"], 3)
        points["Class"] = table.get("classification", 0)
        points["Scan angle"] = np.rint(_or_zero(table["scan_angle"]) / _SCAN_ANGLE_STEP)
        too_large = source_ids > _MAX_SOURCE_ID
        points["Source ID"], points["GPS time"] = np.where(too_large, 0, source_ids), times
        for name in self.extra_types:
            points[name] = table[name]
        data = points.view(np.uint8)
        data = compress(data.reshape(len(points), -1)) if self.compressed else data
        by_return = np.bincount(number, minlength=MAX_RETURNS + 1)[1:]
        return Chunk(data, span, by_return, int(np.count_nonzero(too_large)))


def _or_zero(values: NDArray[Any]) -> NDArray[Any]:
    return values if np.isfinite(values).all() else np.nan_to_num(values)
