"""Writing waveforms as text, one on each row. Workers format the rows, in compiled code."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes, Integers
from lidartools.errors import FileError
from lidartools.jit import inline, kernel, subkernel
from lidartools.numerals import POWERS, count_digits, put_digits
from lidartools.runtime.files import written_whole
from lidartools.waveforms import Waveforms, offsets_of

log = logging.getLogger(__name__)

_MAX_GAP = 1_000_000  # samples between two segments, each of which is written as an empty cell
_MAX_WHOLE = 1e9
# Between these, a float32 is written with no exponent, and its decimals are exact in a float64.
_MIN_PLAIN, _MAX_PLAIN = np.float32(1.0001e-4), np.float32(1e6)
_MAX_CELL_BYTES = 20  # with its separator
_NEWLINE, _MINUS, _POINT = b"\n-."
_NO_RETURN = np.frombuffer(b"nan", np.uint8)


class Rows(NamedTuple):
    """A block of pulses as text."""

    text: Bytes
    pulses: int
    left_out: int  # segments of other channels
    spacings_ns: set[float]


def write_text(path: Path, blocks: Iterable[Rows]) -> None:
    """Write rows as they come, and say what the file doesn't."""
    spacings: set[float] = set()
    left_out = 0
    with written_whole(path) as partial, partial.open("wb") as file:
        for rows in blocks:
            file.write(rows.text.data)
            left_out, spacings = left_out + rows.left_out, spacings | rows.spacings_ns
    if left_out:
        log.warning("%s: a row holds one channel, so %d segments are left out", path, left_out)
    listed = ", ".join(f"{spacing:g}" for spacing in sorted(spacings))
    if len(spacings) > 1:
        log.warning("%s: rows differ in sample spacing (%s ns), which text can't say", path, listed)
    elif spacings:
        log.info("%s: read it with --spacing %s", path, listed)


def rows_of(block: Waveforms, path: Path) -> Rows:
    """Each pulse's returning waveform as a row of this file, starting at its first sample.

    The gap between two segments is written as empty cells, to the nearest sample. A pulse with no
    return is written as `nan`, so that rows keep their numbers. If a pulse has several channels,
    only the lowest is written.
    """
    segments, pulses, left_out = _chosen_segments(block)
    row_offsets = offsets_of(np.bincount(pulses, minlength=len(block)))
    spacings_ns = np.array([s.spacing_ns for s in block.samplings])[block.sampling[segments]]
    start_ns = block.start_ns[segments]
    columns = (start_ns - start_ns[row_offsets[pulses]]) / spacings_ns
    firsts, stops = block.sample_offsets[segments], block.sample_offsets[segments + 1]
    # The first segment of a row has the column 0, and so no gap.
    gaps = columns - np.roll(np.rint(columns) + stops - firsts, 1)
    if (too_far := ~(gaps < _MAX_GAP)).any():
        cause = f"its segments are over {_MAX_GAP:,} samples apart"
        raise FileError(path, f"can't hold pulse {block.number[pulses[too_far][0]]}: {cause}")
    cells = (stops - firsts).sum() + len(block)
    text = np.empty(cells * _MAX_CELL_BYTES + int(np.ceil(gaps.clip(0)).sum()), np.uint8)
    spans = np.column_stack([firsts, stops, np.rint(columns).astype(np.int64)])
    separator = ord("\t" if path.suffix.lower() == ".tsv" else ",")
    # The kernel leaves the rare samples that need an exponent to NumPy.
    rare = _rare_samples(block.samples)
    spelt = block.samples[rare].astype(f"S{_MAX_CELL_BYTES}").view(np.uint8)
    size = _put_rows(text, block.samples, row_offsets, spans, separator, rare, spelt)
    return Rows(text[:size], len(block), left_out, set(np.unique(spacings_ns).tolist()))


def _chosen_segments(block: Waveforms) -> tuple[Integers, Integers, int]:
    """The segments to write in order, their pulses, and how many other returning ones there are."""
    returning = np.array([not s.outgoing for s in block.samplings], bool)[block.sampling]
    segments = np.flatnonzero(returning & (np.diff(block.sample_offsets) > 0))
    pulses = np.repeat(np.arange(len(block)), np.diff(block.segment_offsets))[segments]
    kinds = [(s.channel, s.spacing_ns) for s in block.samplings]
    ranks = np.array([sorted(kinds).index(kind) for kind in kinds], int)[block.sampling[segments]]
    lowest = np.full(len(block), len(kinds))
    np.minimum.at(lowest, pulses, ranks)
    kept = ranks == lowest[pulses]
    segments, pulses = segments[kept], pulses[kept]
    if ((np.diff(block.start_ns[segments]) < 0) & (np.diff(pulses) == 0)).any():
        segments = segments[np.lexsort((block.start_ns[segments], pulses))]
    return segments, pulses, len(kept) - len(segments)


@inline
def _is_rare(sample: float) -> bool:
    return bool((sample != 0) & ~((abs(sample) >= _MIN_PLAIN) & (abs(sample) < _MAX_PLAIN)))


@kernel
def _rare_samples(samples: NDArray[np.float32]) -> Integers:
    """The indices of the samples that are very small, very large or not finite."""
    count = 0
    for index in range(len(samples)):
        count += _is_rare(samples[index])
    rare, index = np.empty(count, np.int64), 0
    for found in range(count):
        while not _is_rare(samples[index]):
            index += 1
        rare[found] = index
        index += 1
    return rare


@kernel(allocates=False)
def _put_rows(
    text: Bytes,
    samples: NDArray[np.float32],
    row_offsets: Integers,
    spans: Integers,
    separator: int,
    rare: Integers,
    spelt: Bytes,
) -> int:
    """Write the rows, and return where they end, as each `_put_` function does.

    A segment's span is its first sample, the end of its samples, and its column. If all its samples
    are whole numbers, they are written without a decimal point.
    """
    at = 0
    for row in range(len(row_offsets) - 1):
        cells = 0
        for segment in range(row_offsets[row], row_offsets[row + 1]):
            first, stop, column = spans[segment, 0], spans[segment, 1], spans[segment, 2]
            for _ in range(cells, column):
                text[at] = separator
                at += 1
            first += max(0, cells - column)  # where segments overlap, the earlier one is kept
            own = samples[first:stop]
            whole = _are_whole(own)
            for index in range(len(own)):
                if whole:
                    at = _put_whole(text, at, np.float64(own[np.uint64(index)]))
                elif _is_rare(own[index]):
                    place = np.searchsorted(rare, first + index) * _MAX_CELL_BYTES
                    at = _put_text(text, at, spelt, place)
                else:
                    at = _put_shortest(text, at, own[index])
                text[np.uint64(at)] = separator
                at += 1
            cells = max(cells, column) + len(own)
        if not cells:
            at = _put_text(text, at, _NO_RETURN, 0) + 1
        text[at - 1] = _NEWLINE
    return at


@inline
def _are_whole(samples: NDArray[np.float32]) -> bool:
    whole = True
    for index in range(len(samples)):
        whole &= (samples[index] == np.rint(samples[index])) & (abs(samples[index]) < _MAX_WHOLE)
    return whole


@inline
def _put_whole(text: Bytes, at: int, whole: float) -> int:
    text[np.uint64(at)] = _MINUS  # the digits of a number that is not negative overwrite this
    return put_digits(text, at + (whole < 0), abs(whole), count_digits(abs(whole)))


@subkernel
def _put_shortest(text: Bytes, at: int, sample: np.float32) -> int:
    """Write the fewest decimals that read back as the same float32, but at least one."""
    text[at] = _MINUS
    at += np.signbit(sample)
    size, decimals = np.float64(abs(sample)), 1
    while np.float32(np.rint(size * POWERS[decimals]) / POWERS[decimals]) != size:
        decimals += 1
    whole = np.floor(size)
    at = put_digits(text, at, whole, count_digits(whole))
    text[at] = _POINT
    return put_digits(text, at + 1, np.rint((size - whole) * POWERS[decimals]), decimals)


@subkernel
def _put_text(text: Bytes, at: int, source: Bytes, first: int) -> int:
    """Copy bytes from this place in `source`, up to a zero or its end."""
    while first < len(source) and source[first]:
        text[at] = source[first]
        at, first = at + 1, first + 1
    return at
