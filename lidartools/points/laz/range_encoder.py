"""LAZ's adaptive range encoder, which writes symbols, raw bits and integers.

A stream's output is a number in base 256. A digit may exceed 255 until `finish` does the carrying,
which spares each symbol a branch. A model that is all zeros is set up when it is first used.
"""

from typing import Any, SupportsInt

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes
from lidartools.jit import inline, subkernel

Table = NDArray[Any]  # an array with a structured dtype
Row = Any  # one item of such an array

MAX_SYMBOLS = 515
# A model's `cumulative` shares divide the interval among its symbols. They are rebuilt from the
# counts after every `cycle` symbols, of which `left` remain.
MODEL = np.dtype(
    [
        *[(name, "i8") for name in ("total", "cycle", "left")],
        *[(name, "u2", MAX_SYMBOLS + 1) for name in ("count", "cumulative")],
    ]
)
# The start and length of the current interval, and the places of the first and the next digit.
STREAM = np.dtype([(name, "i8") for name in ("low", "length", "first", "at")])
Encoder = tuple[Row, NDArray[np.uint16], Table]  # a stream, every stream's digits, and models

_SYMBOL_PRECISION, _BIT_PRECISION = 15, 13  # the bits in a share
_MIN_LENGTH = 1 << 24


def new_streams(room: list[int]) -> tuple[Table, NDArray[np.uint16]]:
    """Streams that may each write so many bytes, and the array that they share for their digits."""
    sizes = np.add(room, 8)  # for the bytes that end a stream, and those that are written ahead
    streams = np.zeros(len(room), STREAM)
    streams["length"] = 2**32 - 1
    streams["first"] = streams["at"] = np.cumsum(sizes) - sizes
    return streams, np.empty(sizes.sum(), np.uint16)


@inline
def widened(number: SupportsInt) -> int:
    """A field as 64 bits, so that arithmetic on it can't overflow."""
    return int(np.int64(number))


@inline
def _narrow(encoder: Encoder, start: int, length: int) -> None:
    """Keep a part of the interval, and shift out the up to two digits that are then settled."""
    stream, digits, _ = encoder
    low, at = stream["low"] + start, stream["at"]
    digits[np.uint64(at)], digits[np.uint64(at + 1)] = low >> 24, low >> 16 & 0xFF
    settled = (length - _MIN_LENGTH >> 63 & 1) + (length - (_MIN_LENGTH >> 8) >> 63 & 1)
    with_carry = settled - 1 >> 63  # all ones if no digit has taken the carry away
    stream["low"] = low << 8 * settled & (with_carry | 0xFFFFFFFF)
    stream["length"], stream["at"] = length << 8 * settled, at + settled


@subkernel
def finish(stream: Row, digits: NDArray[np.uint16], output: Bytes, at: int) -> int:
    """End a stream, and copy its bytes to this place in `output`. Returns how many there are."""
    wide = stream["length"] > 2 * _MIN_LENGTH
    last = stream["low"] + (_MIN_LENGTH if wide else _MIN_LENGTH >> 1) >> 16
    size, carry = stream["at"] - stream["first"], last >> 16
    # The decoder reads four bytes ahead.
    output[at + size], output[at + size + 1] = last >> 8 & 0xFF, 0 if wide else last & 0xFF
    output[at + size + 2] = output[at + size + 3] = 0
    for i in range(size - 1, -1, -1):
        carry += widened(digits[np.uint64(stream["first"] + i)])
        output[np.uint64(at + i)] = carry & 0xFF
        carry >>= 8
    return size + 4


@inline
def put_symbol(encoder: Encoder, row: int, symbols: int, symbol: int) -> None:
    """Write one of so many symbols, with the model in this row."""
    model, length = encoder[2][np.uint64(row)], encoder[0]["length"]
    if not model["left"]:
        _rebuild(model, symbols)
    unit = length >> _SYMBOL_PRECISION
    start = widened(model["cumulative"][np.uint64(symbol)]) * unit
    end = widened(model["cumulative"][np.uint64(symbol + 1)]) * unit
    model["count"][np.uint64(symbol)] += 1
    model["left"] -= 1
    _narrow(encoder, start, (length if symbol == symbols - 1 else end) - start)


@subkernel
def _rebuild(model: Row, symbols: int) -> None:
    """Share out the interval by the counts, which are halved when they outgrow the precision."""
    count, total = model["count"], model["total"] + model["cycle"]
    cycle = min(5 * model["cycle"] >> 2, 8 * (symbols + 6)) if total else (symbols + 6) >> 1
    if not 0 < total <= 1 << _SYMBOL_PRECISION:
        total = 0
        for symbol in range(symbols):
            count[symbol] = max(1, widened(count[symbol]) + 1 >> 1)
            total += widened(count[symbol])
    weight, below = (1 << 31) // total, 0
    for symbol in range(symbols):
        model["cumulative"][symbol] = weight * below >> 31 - _SYMBOL_PRECISION
        below += widened(count[symbol])
    model["total"], model["cycle"], model["left"] = total, cycle, cycle


@inline
def _put_bit(encoder: Encoder, row: int, bit: int) -> None:
    """Write a symbol of two. Its model counts only the zeros."""
    model, length = encoder[2][np.uint64(row)], encoder[0]["length"]
    if not model["left"]:
        _rebuild_for_bits(model)
    split = widened(model["cumulative"][1]) * (length >> _BIT_PRECISION)
    model["count"][0] += 1 - bit
    model["left"] -= 1
    _narrow(encoder, split * bit, length - split if bit else split)


@subkernel
def _rebuild_for_bits(model: Row) -> None:
    zeros, total = widened(model["count"][0]), model["total"] + model["cycle"]
    cycle = min(5 * model["cycle"] >> 2, 64) if total else 4
    if not 0 < total <= 1 << _BIT_PRECISION:
        zeros = max(1, zeros + 1 >> 1)
        total = max(zeros + 1, total + 1 >> 1)
    model["count"][0] = zeros
    model["cumulative"][1] = zeros * ((1 << 31) // total) >> 31 - _BIT_PRECISION
    model["total"], model["cycle"], model["left"] = total, cycle, cycle


@subkernel
def put_bits(encoder: Encoder, bits: int, number: int) -> None:
    """Write a number's lowest bits, with no model. Over 19 bits are written 16 at a time."""
    while bits:
        now = 16 if bits > 19 else bits
        unit = encoder[0]["length"] >> now
        _narrow(encoder, (number & (1 << now) - 1) * unit, unit)
        if now > 16:  # a third digit may be settled
            _narrow(encoder, 0, encoder[0]["length"])
        number, bits = number >> now, bits - now


@inline
def wrapped(number: int, bits: int) -> int:
    """The number as a signed integer of so many bits holds it."""
    half = 1 << bits - 1
    return (number + half & 2 * half - 1) - half


@subkernel
def put_integer(encoder: Encoder, coder: int, bits: int, context: int, error: int) -> int:
    """Write the error of a prediction: its class k, about its number of bits, and then its detail.

    From the row `coder` come a model of the details of each class from 0 to `bits`, and then a
    model of the classes for each context. Returns k.
    """
    error = wrapped(error, bits)
    size = error - 1 if error > 0 else -error
    k = int(np.float64(2 * size + 1).view(np.int64) >> 52) - 1023  # its exponent: size's bits
    put_symbol(encoder, coder + bits + 1 + context, bits + 1, k)
    if k == 0:
        _put_bit(encoder, coder, error)
    elif k < 32:
        detail = error - 1 + (0 if error > 0 else 1 << k)
        raw = max(k - 8, 0)  # only the top 8 bits have a model
        put_symbol(encoder, coder + k, 1 << k - raw, detail >> raw)
        if raw:
            put_bits(encoder, raw, detail)
    return k
