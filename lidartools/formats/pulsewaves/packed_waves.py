"""Unpacking the waves of a .wvz into the bytes that a .wvs would hold."""

import functools
from typing import NamedTuple

import numpy as np

from lidartools.compiled import inner, kernel
from lidartools.formats.pulsewaves.descriptors import Descriptors
from lidartools.formats.pulsewaves.faults import (
    BAD_STREAM,
    NO_DESCRIPTOR,
    OVERRUN,
    TOO_MANY_SAMPLES,
    TOO_MANY_SEGMENTS,
)
from lidartools.formats.pulsewaves.layouts import (
    MAX_PULSE_BYTES,
    MAX_SEGMENT_SAMPLES,
    MAX_SEGMENTS,
    Bytes,
    Integers,
    Row,
    Table,
)
from lidartools.formats.pulsewaves.range_decoder import (
    Decoder,
    Models,
    read_correction,
    read_integer,
    refresh,
    start_decoder,
)
from lidartools.formats.pulsewaves.walk import put_number

_PLAN = Models()
_LAYOUT, _BYTES, _WORDS = (_PLAN.integer_coder(bits) for bits in (32, 8, 16))
_fresh_models = functools.cache(_PLAN.build)

_PADDING = 64  # more than is read between two checks of the decoder's place


class Unpacked(NamedTuple):
    """Pulse p's waves are `waves[offsets[p] : offsets[p + 1]]`."""

    waves: Bytes
    offsets: Integers
    end: Integers  # where each pulse's packed bytes end, or its fault


def unpack_waves(
    descriptors: Descriptors, fields: Table, packed: Bytes, begin: Integers, limit: Integers
) -> Unpacked:
    """Unpack the pulses that start at `begin`. Raises MemoryError if they swell beyond belief."""
    padded = np.concatenate([packed, np.zeros(_PADDING, np.uint8)])
    offsets, end = np.zeros(len(fields) + 1, np.int64), np.empty(len(fields), np.int64)
    models = _fresh_models().copy()
    waves = np.empty(3 * len(packed) + 2 * MAX_PULSE_BYTES, np.uint8)
    done = 0
    while True:
        pulses = (fields[done:], begin[done:], limit[done:], offsets[done:], end[done:])
        done += _unpack_pulses(descriptors.table, descriptors.parts, models, padded, waves, *pulses)
        if done == len(fields):
            return Unpacked(waves[: offsets[-1]], offsets, end)
        if len(waves) > 32 * len(packed) + (1 << 26):
            raise MemoryError
        waves = np.concatenate([waves, np.empty_like(waves)])


@kernel(_nrt=False)
def _unpack_pulses(
    table: Table,
    parts: Table,
    models: Table,
    packed: Bytes,
    waves: Bytes,
    fields: Table,
    begin: Integers,
    limit: Integers,
    offsets: Integers,
    end: Integers,
) -> int:
    """Gives how many pulses there was room for."""
    for p in range(len(fields)):
        if offsets[p] + MAX_PULSE_BYTES + _PADDING > len(waves):
            return p
        descriptor, last_byte = (
            table[fields[p]["descriptor"]],
            min(limit[p], len(packed) - _PADDING),
        )
        end[p], size = _unpack_pulse(
            descriptor, parts, models, packed, begin[p], last_byte, waves[offsets[p] :]
        )
        offsets[p + 1] = offsets[p] + size
    return len(fields)


@inner
def _unpack_pulse(
    descriptor: Row, parts: Table, models: Table, packed: Bytes, at: int, limit: int, waves: Bytes
) -> tuple[int, int]:
    """Gives where the packed bytes end, or the fault, and the size unpacked."""
    size = descriptor["extra_bytes"]
    if not descriptor["usable"]:
        return NO_DESCRIPTOR, 0
    if at < 0 or at + size > limit:
        return OVERRUN, 0
    for i in range(size):
        waves[i] = packed[at + i]
    if descriptor["first"] == descriptor["stop"]:
        return at + size, size
    decoder = start_decoder(packed, at + size)
    refresh(models, _LAYOUT, _BYTES)
    duration = stored_samples = all_segments = 0
    for k in range(descriptor["first"], descriptor["stop"]):
        part = parts[k]
        segments = 2 if part["segments"] == 3 else part["segments"]
        if part["segment_count_bytes"]:
            segments, decoder = read_integer(decoder, packed, models, _LAYOUT, 32, 1, 0)
            if segments >> 8 * part["segment_count_bytes"]:
                return BAD_STREAM, 0
            size = put_number(waves, size, segments, part["segment_count_bytes"])
        all_segments += segments
        if all_segments > MAX_SEGMENTS:
            return TOO_MANY_SEGMENTS, 0
        for _ in range(segments):
            samples = part["samples"]
            if part["duration_bytes"]:
                duration, decoder = read_integer(decoder, packed, models, _LAYOUT, 32, duration, 0)
                size = put_number(waves, size, duration, part["duration_bytes"])
            if part["sample_count_bytes"]:
                samples, decoder = read_integer(
                    decoder, packed, models, _LAYOUT, 32, stored_samples, 0
                )
                if samples >> 8 * part["sample_count_bytes"]:
                    return BAD_STREAM, 0
                stored_samples = samples
                size = put_number(waves, size, samples, part["sample_count_bytes"])
            stop = size + samples * part["sample_bytes"]
            if samples > MAX_SEGMENT_SAMPLES or stop > MAX_PULSE_BYTES:
                return TOO_MANY_SAMPLES, 0
            if part["sample_bytes"] > 2:
                return BAD_STREAM, 0
            decoder = _unpack_samples(
                decoder, packed, limit, models, part["sample_bytes"], waves[size:stop]
            )
            size = stop
            if decoder[2] > limit:
                return OVERRUN, 0
        if decoder[2] > limit or size > MAX_PULSE_BYTES:
            return OVERRUN, 0
    return decoder[2], size


@inner
def _unpack_samples(
    decoder: Decoder, packed: Bytes, limit: int, models: Table, size: int, segment: Bytes
) -> Decoder:
    coder = _BYTES if size == 1 else _WORDS
    refresh(models, coder, coder + 8 * size + 2)
    classes = models[coder + 8 * size + 1]
    sample = at = 0
    while at < len(segment) and decoder[2] <= limit:
        correction, decoder = read_correction(decoder, packed, models, coder, classes)
        sample += correction
        segment[np.uint64(at + size - 1)] = sample >> 8 & 0xFF
        segment[np.uint64(at)] = sample & 0xFF
        at += size
    return decoder
