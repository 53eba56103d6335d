"""The adaptive range decoder of packed PulseWaves: raw bits, symbols and integers.

Each read takes the decoder's state and gives the new one, so that it stays in registers. Reads
check no bounds: the caller pads its data, and stops once the decoder has passed the end.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from lidartools.compiled import inline, inner, kernel
from lidartools.formats.pulsewaves.layouts import Bytes, Row, Table

Decoder = tuple[int, int, int]  # value, length, and the place of the next byte

_WINDOW = 16  # symbols that are compared at once
_SYMBOL_PRECISION, _BIT_PRECISION = 15, 13

# A bit model is a model of two symbols, with its own precision and its own way to adapt.
MODEL = np.dtype(
    [
        ("cumulative", "u2", 256 + _WINDOW),
        ("count", "u2", 256),
        *[(name, "i4") for name in ("symbols", "precision", "span", "total", "cycle", "left")],
        ("used", "i8"),
    ]
)


class Models:
    """A plan of the models that a stream needs. Each method gives the first row that it adds."""

    def __init__(self) -> None:
        self._shapes: list[tuple[int, int]] = []

    def family(self, symbols: int, members: int = 1) -> int:
        """Separate models of that many symbols."""
        self._shapes += [(symbols, _SYMBOL_PRECISION)] * members
        return len(self._shapes) - members

    def integer_coder(self, bits: int, contexts: int = 1) -> int:
        """The bit model, the detail models from 1 to `bits`, then each context's class model."""
        first = len(self._shapes)
        self._shapes.append((2, _BIT_PRECISION))
        self._shapes += [(2 ** min(k, 8), _SYMBOL_PRECISION) for k in range(1, bits + 1)]
        self.family(bits + 1, contexts)
        return first

    def build(self) -> Table:
        """The models, all fresh."""
        models = np.zeros(len(self._shapes), MODEL)
        models["symbols"], models["precision"] = np.array(self._shapes).T
        models["span"] = np.maximum(2 ** np.ceil(np.log2(models["symbols"])), _WINDOW)
        models["cumulative"] = 1 << models["precision"][:, None]
        models["used"] = True
        _refresh_all(models)
        return models


@kernel(_nrt=False)
def _refresh_all(models: Table) -> None:
    refresh(models, 0, len(models))


@inner
def refresh(models: Table, first: int, stop: int) -> None:
    """Make these models fresh. Most have not been used since they last were, and cost nothing."""
    for row in range(first, stop):
        model = models[np.uint64(row)]
        if model["used"]:
            symbols = model["symbols"]
            share = np.uint32(1 << 31) // np.uint32(symbols)
            for k in range(np.uint32(symbols)):
                model["count"][k] = 1
                model["cumulative"][k] = np.uint32(share * k) >> 31 - model["precision"]
            model["total"] = symbols
            model["cycle"] = model["left"] = (symbols + 6) >> 1
            model["used"] = False


@inline
def _adapt(model: Row) -> None:
    count, total = model["count"], model["total"] + model["cycle"]
    symbols = np.uint32(model["symbols"])
    if model["precision"] == _BIT_PRECISION:
        if total > 1 << _BIT_PRECISION:
            total, count[0] = (total + 1) >> 1, (count[0] + 1) >> 1
            total += total == count[0]
        model["cumulative"][1] = count[0] * (np.uint32(1 << 31) // np.uint32(total)) >> 18
        count[1] = 1
    else:
        if total > 1 << _SYMBOL_PRECISION:
            total = 0
            for k in range(symbols):
                count[k] = (count[k] + 1) >> 1
                total += count[k]
        share, below = np.int64(np.uint32(1 << 31) // np.uint32(total)), 0
        for k in range(symbols):
            model["cumulative"][k] = below >> 16
            below += share * count[k]
    model["total"] = total
    model["cycle"] = model["left"] = min(5 * model["cycle"] >> 2, 8 * (model["symbols"] + 6))


def _count_reached(model: Row, first: int, unit: int, value: int) -> int:
    """How many of a window of symbols have intervals that start at or below `value`."""
    starts = model["cumulative"][first : first + _WINDOW].astype(np.int64) * unit
    return int((starts <= value).sum())


@intrinsic
def _count_reached_at_once(context: Any, model: Any, first: Any, unit: Any, value: Any) -> Any:
    """The same as one vector comparison. A search would mispredict a branch on most symbols."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        model, first, unit, value = arguments
        short, word = ir.IntType(16), ir.IntType(32)
        words = ir.VectorType(word, _WINDOW)

        def spread(number: Any) -> Any:
            lane = builder.insert_element(words(None), builder.trunc(number, word), word(0))
            return builder.shuffle_vector(lane, lane, words(None))

        place = builder.gep(builder.bitcast(model, short.as_pointer()), [first])
        window = builder.bitcast(place, ir.VectorType(short, _WINDOW).as_pointer())
        starts = builder.mul(builder.zext(builder.load(window, align=2), words), spread(unit))
        reached = builder.icmp_unsigned("<=", starts, spread(value))
        return builder.ctpop(builder.zext(builder.bitcast(reached, short), ir.IntType(64)))

    return types.int64(model, types.int64, types.int64, types.int64), generate


@overload(_count_reached, jit_options={"forceinline": True})
def _compiled_count_reached(model: Any, first: Any, unit: Any, value: Any) -> Any:
    def count(model: Any, first: Any, unit: Any, value: Any) -> Any:
        return _count_reached_at_once(model, first, unit, value)

    count.__annotations__ = _compiled_count_reached.__annotations__
    return count


@inline
def _next_word(data: Bytes, at: int) -> int:
    word = 0
    for i in range(4):
        word = word << 8 | int(np.int64(data[np.uint64(at + i)]))
    return word


@inline
def start_decoder(data: Bytes, at: int) -> Decoder:
    """A decoder for the stream that starts at this byte."""
    return _next_word(data, at), 0xFFFFFFFF, at + 4


@inline
def _refill(value: int, length: int, at: int, data: Bytes) -> Decoder:
    taken = (length < 1 << 24) + (length < 1 << 16) + (length < 1 << 8)
    value = (value << 32 | _next_word(data, at)) << 8 * taken >> 32
    return value & 0xFFFFFFFF, length << 8 * taken, at + taken


@inner
def read_bits(decoder: Decoder, data: Bytes, bits: int) -> tuple[int, Decoder]:
    """A raw number of up to 64 bits."""
    number = done = 0
    while done < bits:
        value, length, at = decoder
        now = 16 if bits - done > 19 else bits - done
        length >>= now
        part = value // length
        decoder = _refill(value - part * length, length, at, data)
        number |= (part & (1 << now) - 1) << done
        done += now
    return number, decoder


@inline
def _symbol(decoder: Decoder, data: Bytes, model: Row) -> tuple[int, Decoder]:
    value, length, at = decoder
    cumulative, last = model["cumulative"], model["symbols"] - 1
    unit = length >> model["precision"]
    first, span = 0, np.int64(model["span"])
    while span > _WINDOW:
        span >>= 1
        first += span * (cumulative[np.uint64(first + span)] * unit <= value)
    symbol = min(first + _count_reached(model, first, unit, value) - 1, last)

    low = cumulative[np.uint64(symbol)] * unit
    # The last interval also takes what rounding left over.
    high = cumulative[np.uint64(symbol + 1)] * unit
    high += (length - (unit << model["precision"])) & -np.int64(symbol == last)
    model["count"][np.uint64(symbol)] += 1
    model["used"] = True
    model["left"] -= 1
    if not model["left"]:
        _adapt(model)
    return symbol, _refill(value - low, high - low, at, data)


@inner
def read_symbol(decoder: Decoder, data: Bytes, model: Row) -> tuple[int, Decoder]:
    """A symbol, which the model learns from."""
    return _symbol(decoder, data, model)


@inline
def read_correction(
    decoder: Decoder, data: Bytes, models: Table, coder: int, classes: Row
) -> tuple[int, Decoder]:
    """What to add to a prediction. `classes` is the class model of the context."""
    k, decoder = _symbol(decoder, data, classes)
    if k == 32:
        return -(1 << 31), decoder
    detail, decoder = _symbol(decoder, data, models[np.uint64(coder + k)])
    if k > 8:
        low_bits, decoder = read_bits(decoder, data, k - 8)
        detail = detail << k - 8 | low_bits
    # The lower half of a class is negative. Class 0 has no lower half: its bit is the correction.
    negative = -np.int64(detail < (1 << k) >> 1)
    return detail + (k > 0) - (1 << k & negative), decoder


@inner
def read_integer(
    decoder: Decoder, data: Bytes, models: Table, coder: int, bits: int, guess: int, context: int
) -> tuple[int, Decoder]:
    """An integer near `guess`: signed if it has 32 bits, otherwise unsigned."""
    classes = models[np.uint64(coder + bits + 1 + context)]
    correction, decoder = read_correction(decoder, data, models, coder, classes)
    sign = 1 << 31 if bits == 32 else 0
    return ((guess + correction + sign) & (1 << bits) - 1) - sign, decoder
