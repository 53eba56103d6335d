"""How LAZ predicts the standard fields of a point, from earlier points of the same channel.

Each field is written to a stream of its own, which is called a layer. The flags and the user data
must be zero, so that their layers are empty.
"""

from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from lidartools.jit import inline, kernel, subkernel
from lidartools.points.laz.range_encoder import (
    MAX_SYMBOLS,
    Encoder,
    Row,
    Table,
    put_bits,
    put_integer,
    put_symbol,
    widened,
    wrapped,
)

# The layers, in the order in which they are stored. XY also has the channel and the returns.
LAYER_FIELDS = ("xy", "z", "class", "flags", "intensity", "angle", "user_data", "source", "time")
XY, Z, CLASS, _, INTENSITY, ANGLE, _, SOURCE, TIME = range(len(LAYER_FIELDS))

# Point format 6. `returns` is the return number plus 16 times the number of returns, and `flags`
# is 16 times the channel. The time is a float64, but is coded as the integer that has its bits.
POINT = np.dtype(
    [
        *[("x", "<i4"), ("y", "<i4"), ("z", "<i4"), ("intensity", "<u2")],
        *[("returns", "u1"), ("flags", "u1"), ("class", "u1"), ("user_data", "u1")],
        *[("angle", "<i2"), ("source", "<u2"), ("time", "<i8")],
    ]
)
# What is remembered of a channel. Most of it is kept apart for each kind of return.
HISTORY = np.dtype(
    [
        ("previous", "i8"),  # the index of its latest point
        ("used", "i8"),
        ("time_changed", "i8"),  # at that point
        ("steps", "i8", (24, 5)),  # five recent steps in x, or in y, in order of size
        ("drop_lowest", "i8", 24),  # whether the next step replaces the lowest, or else the highest
        ("z", "i8", 8),
        ("intensity", "i8", 8),
        # Up to four sequences of times are followed, since flight lines may be interleaved.
        *[(name, "i8", 4) for name in ("time", "time_step", "misses")],
        *[(name, "i8") for name in ("sequence", "newest_sequence")],
    ]
)
# The first row of each family of a channel's models. See `put_integer` for those of two terms.
_CHANGES, _CHANNEL, _RETURNS, _RETURN, _RETURN_STEP, _X = accumulate([0, 8, 1, 16, 16, 1])
_X, _Y, _Z, _CLASS, _INTENSITY, _ANGLE = accumulate([_X, 33 + 2, 33 + 22, 33 + 20, 64, 17 + 4])
_ANGLE, _SOURCE, _FIRST_STEP, _MULTIPLE, _TIME = accumulate([_ANGLE, 17 + 2, 17 + 1, 1, 1])
MODELS = _TIME + 33 + 9

# The format's six kinds of return, by number of returns (rows) and return number (columns).
_KINDS = """
    0123453445555555 1013333333333333 2124444444433333 3345444444444444
    4344544444444444 5344454444444444 3344445444444444 4344444544444444
    4344444454444444 5344444445444444 5344444444544444 5334444444455444
    5334444444455544 5334444444445554 5334444444444555 5334444444444455
"""
_KIND = np.array([int(kind) for row in _KINDS.split() for kind in row])

# A step in time is coded as a multiple of the usual step, within these limits.
_MIN_MULTIPLE, _MAX_MULTIPLE = -10, 500


@kernel(allocates=False)
def put_fields(
    points: Table, streams: Table, digits: NDArray[np.uint16], models: Table, histories: Table
) -> None:
    """Write every point but the first. Each channel has a history, and a row of `models`."""
    channel = widened(points[0]["flags"]) >> 4
    _begin(histories[channel], points, 0)
    for index in range(1, len(points)):
        point, channel_before = points[index], channel
        channel = widened(point["flags"]) >> 4
        history, own = histories[channel], models[channel]
        if not history["used"]:
            _begin(history, points, index - 1)
        previous = points[history["previous"]]

        xy = (streams[XY], digits, models[channel_before])
        changes = _changes(point, previous) | (channel != channel_before) << 6
        is_first, is_last = _ends_of(points[index - 1])
        context = is_first + 2 * is_last + 4 * histories[channel_before]["time_changed"]
        put_symbol(xy, _CHANGES + context, 128, changes)
        if channel != channel_before:
            put_symbol(xy, _CHANNEL, 3, channel - channel_before - 1 & 3)
        history["previous"], history["time_changed"] = index, changes >> 4 & 1

        xy = (streams[XY], digits, own)
        _put_returns(xy, point, previous, changes)
        _put_position(xy, (streams[Z], digits, own), history, point, previous)
        is_first, is_last = _ends_of(point)
        context = 2 * (widened(previous["class"]) & 31) + (is_first & is_last)
        put_symbol((streams[CLASS], digits, own), _CLASS + context, 256, widened(point["class"]))
        _put_intensity((streams[INTENSITY], digits, own), history, point, 2 * is_first + is_last)
        if point["angle"] != previous["angle"]:
            step = widened(point["angle"]) - widened(previous["angle"])
            put_integer((streams[ANGLE], digits, own), _ANGLE, 16, history["time_changed"], step)
        if point["source"] != previous["source"]:
            step = widened(point["source"]) - widened(previous["source"])
            put_integer((streams[SOURCE], digits, own), _SOURCE, 16, 0, step)
        if history["time_changed"]:
            _put_time((streams[TIME], digits, own), history, point["time"])


@subkernel
def _begin(history: Row, points: Table, index: int) -> None:
    """Start a channel's history from this point."""
    history["used"], history["previous"], history["time"][0] = 1, index, points[index]["time"]
    for kind in range(8):
        history["z"][kind] = points[index]["z"]
        history["intensity"][kind] = points[index]["intensity"]


@inline
def _return_of(point: Row) -> tuple[int, int]:
    """The return number, and the number of returns."""
    return widened(point["returns"]) & 15, widened(point["returns"]) >> 4


@inline
def _ends_of(point: Row) -> tuple[int, int]:
    """Whether the point is a first return, and whether it is a last."""
    number, returns = _return_of(point)
    return int(number == 1), int(number >= returns)


@inline
def _changes(point: Row, previous: Row) -> int:
    """A bit for each field that changes. The lowest two say how the return number does."""
    (number, returns), (number_before, returns_before) = _return_of(point), _return_of(previous)
    step = number - number_before & 15
    return (
        (step if step < 2 else 2 if step == 15 else 3)
        | (returns != returns_before) << 2
        | (point["angle"] != previous["angle"]) << 3
        | (point["time"] != previous["time"]) << 4
        | (point["source"] != previous["source"]) << 5
    )


@inline
def _put_returns(encoder: Encoder, point: Row, previous: Row, changes: int) -> None:
    (number, returns), (number_before, returns_before) = _return_of(point), _return_of(previous)
    if returns != returns_before:
        put_symbol(encoder, _RETURNS + returns_before, 16, returns)
    if changes & 3 == 3:
        if point["time"] != previous["time"]:
            put_symbol(encoder, _RETURN + number_before, 16, number)
        else:
            put_symbol(encoder, _RETURN_STEP, 13, number - number_before - 2 & 15)


@inline
def _put_position(xy: Encoder, z: Encoder, history: Row, point: Row, previous: Row) -> None:
    """Steps in x and y are predicted by their recent medians, and z by a like return's."""
    number, returns = _return_of(point)
    kind, alone = 2 * _KIND[point["returns"]] + history["time_changed"], int(returns == 1)
    step = wrapped(widened(point["x"]) - widened(previous["x"]), 32)
    x_bits = put_integer(xy, _X, 32, alone, _less_median(history, kind, step))
    step = wrapped(widened(point["y"]) - widened(previous["y"]), 32)
    context = alone + min(x_bits & ~1, 20)
    y_bits = put_integer(xy, _Y, 32, context, _less_median(history, 12 + kind, step))
    level, context = min(abs(returns - number), 7), alone + min(x_bits + y_bits >> 1 & ~1, 18)
    put_integer(z, _Z, 32, context, point["z"] - history["z"][level])
    history["z"][level] = point["z"]


@inline
def _less_median(history: Row, kind: int, step: int) -> int:
    """A step less the median of five earlier ones, among which it then takes its place."""
    row = np.uint64(kind)
    steps, first = history["steps"][row], history["drop_lowest"][row]
    a, b, c, d = steps[first], steps[first + 1], steps[first + 2], steps[first + 3]
    median = steps[2]
    steps[0], steps[1], steps[2] = min(a, step), max(a, min(b, step)), max(b, min(c, step))
    steps[3], steps[4] = max(c, min(d, step)), max(d, step)
    history["drop_lowest"][row] = step >= median + first
    return step - median


@inline
def _put_intensity(encoder: Encoder, history: Row, point: Row, context: int) -> None:
    kind, intensity = 2 * context + history["time_changed"], widened(point["intensity"])
    put_integer(encoder, _INTENSITY, 16, context, intensity - history["intensity"][kind])
    history["intensity"][kind] = intensity


@subkernel
def _put_time(encoder: Encoder, history: Row, time: int) -> None:
    """Write a time as a step in the first sequence that is near it, or else start a sequence."""
    sequence, ahead = history["sequence"], 0
    while ahead < 4 and not -(2**31) <= time - history["time"][sequence + ahead & 3] < 2**31:
        ahead += 1
    if ahead:  # a model's last four symbols are a new sequence, and the three others
        has_step = history["time_step"][sequence] != 0
        row, symbols = (_MULTIPLE, MAX_SYMBOLS) if has_step else (_FIRST_STEP, 5)
        put_symbol(encoder, row, symbols, symbols - 4 + (ahead & 3))
    if ahead == 4:
        put_integer(encoder, _TIME, 32, 8, (time >> 32) - (history["time"][sequence] >> 32))
        put_bits(encoder, 32, time)
        sequence = history["newest_sequence"] = history["newest_sequence"] + 1 & 3
        history["time_step"][sequence] = history["misses"][sequence] = 0
    else:
        sequence = sequence + ahead & 3
        _put_time_step(encoder, history, sequence, time - history["time"][sequence])
    history["sequence"], history["time"][sequence] = sequence, time


@inline
def _put_time_step(encoder: Encoder, history: Row, sequence: int, step: int) -> None:
    """The first step becomes the usual one, as does the fourth that is no fair multiple of it."""
    usual, misses = history["time_step"][sequence], history["misses"][sequence]
    multiple = context = 0
    if usual:
        ratio = np.float32(step) / np.float32(usual)
        multiple = int(ratio + np.float32(0.5 if ratio >= 0 else -0.5))
        multiple = max(_MIN_MULTIPLE, min(multiple, _MAX_MULTIPLE))
        symbol = multiple if multiple >= 0 else _MAX_MULTIPLE - multiple
        put_symbol(encoder, _MULTIPLE, MAX_SYMBOLS, symbol)
        if multiple > 0:
            context = 1 + (multiple > 1) + (multiple >= 10) + (multiple == _MAX_MULTIPLE)
        else:
            context = 5 + (multiple == _MIN_MULTIPLE) if multiple else 7
        missed = multiple in (_MIN_MULTIPLE, 0, _MAX_MULTIPLE)
        misses = 0 if multiple == 1 else misses + missed
    else:
        put_symbol(encoder, _FIRST_STEP, 5, 0)
    put_integer(encoder, _TIME, 32, context, step - multiple * usual)
    if misses > 3 or not usual:
        history["time_step"][sequence], misses = step, 0
    history["misses"][sequence] = misses
