"""A LAZ file's chunks, each of which is compressed on its own."""

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes, Integers, Mask
from lidartools.jit import kernel
from lidartools.points.laz import fields
from lidartools.points.laz.fields import HISTORY, LAYER_FIELDS, MODELS, POINT
from lidartools.points.laz.range_encoder import (
    MODEL,
    Table,
    finish,
    new_streams,
    put_symbol,
    widened,
)

_CHANNELS, _STANDARD_BYTES = 4, POINT.itemsize
# The most that a point can add to a layer. A symbol takes under 2 bytes, and an integer under 7.
_MAX_FIELD_BYTES, _MAX_SYMBOL_BYTES = 22, 2


def compress(records: Bytes) -> Bytes:
    """The chunk for one or more points, which are the rows of `records`.

    It has the first point as it is, the number of points, each layer's size, and then the layers.
    Each extra byte has a layer. A layer is left empty if its field never changes.
    """
    count, extra = len(records), records.shape[1] - _STANDARD_BYTES
    points = records[:, :_STANDARD_BYTES].copy().view(POINT)[:, 0]
    room = [count * _MAX_FIELD_BYTES] * len(LAYER_FIELDS) + [count * _MAX_SYMBOL_BYTES] * extra
    streams, digits = new_streams(room)
    channels = points["flags"].astype(np.int64) >> 4
    in_use = channels.max() + 1
    models, histories = np.zeros((in_use, MODELS), MODEL), np.zeros(in_use, HISTORY)
    fields.put_fields(points, streams, digits, models, histories)

    varies = _varying_bytes(records)
    offsets = _STANDARD_BYTES + np.flatnonzero(varies[_STANDARD_BYTES:])
    models = np.zeros((in_use, len(offsets)), MODEL)
    _put_extra_bytes(records, channels, offsets, streams[len(LAYER_FIELDS) :], digits, models)

    changes = varies[:_STANDARD_BYTES].view(POINT)[0]
    changes["flags"] = 0  # only its channel can, which has no layer of its own
    optional = [changes[field] for field in LAYER_FIELDS[2:]]  # a position is always stored
    stored = np.array([True, True, *optional, *varies[_STANDARD_BYTES:]], bool)
    sizes = np.zeros(len(streams), np.int64)
    layers = np.empty((streams["at"] - streams["first"] + 4).sum(), np.uint8)
    _finish_layers(streams, digits, stored, sizes, layers)
    counts = np.append(count, sizes).astype("<u4")
    return np.concatenate([records[0], counts.view(np.uint8), layers[: sizes.sum()]])


@kernel
def _varying_bytes(records: Bytes) -> Bytes:
    """For each byte of a record, the bits that are not the same in all."""
    varies = np.zeros(records.shape[1], np.uint8)
    for index in range(len(records)):
        for offset in range(len(varies)):
            varies[offset] |= records[index, offset] ^ records[0, offset]
    return varies


@kernel
def _put_extra_bytes(
    records: Bytes,
    channels: Integers,
    offsets: Integers,
    streams: Table,
    digits: NDArray[np.uint16],
    models: Table,
) -> None:
    """Write the bytes at these offsets, each as its difference from that of an earlier point.

    The format has two quirks. A point's context is its channel only if that has just changed, and
    is otherwise 0. And on going back to a context, one point still uses the history of the last.
    """
    latest = np.full(_CHANNELS, -1)  # the point that each context predicts from
    context = channels[0]
    latest[context] = 0
    for index in range(1, len(records)):
        history, previous = context, latest[context]
        context = channels[index] if channels[index] != channels[index - 1] else 0
        latest[context if latest[context] < 0 else history] = index
        record, before, own = records[index], records[previous], models[context]
        for row in range(len(offsets)):
            offset = np.uint64(offsets[row])
            stream = streams[np.uint64(offsets[row] - _STANDARD_BYTES)]
            step = widened(record[offset]) - widened(before[offset])
            put_symbol((stream, digits, own), row, 256, step & 0xFF)


@kernel(allocates=False)
def _finish_layers(
    streams: Table, digits: NDArray[np.uint16], stored: Mask, sizes: Integers, layers: Bytes
) -> None:
    """Copy the streams that are stored into `layers`, one after another, and note their sizes."""
    at = 0
    for layer in range(len(streams)):
        if stored[layer]:
            sizes[layer] = finish(streams[layer], digits, layers, at)
            at += sizes[layer]
