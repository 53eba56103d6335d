"""Writing decimal digits, inside the kernels that format tables and waveforms as text."""

import numpy as np

from lidartools._typing import Bytes
from lidartools.jit import inline

POWERS = 10.0 ** np.arange(23)  # the powers of ten that a float64 holds exactly
_DIGIT_PAIRS = np.frombuffer("".join(f"{n:02}" for n in range(100)).encode(), np.uint8)
_HUNDRED, _ZERO = np.uint64(100), ord("0")


@inline
def count_digits(whole: float) -> int:
    """How many digits a whole number has. It must be from 0 to under 1e22."""
    count = 1
    while whole >= POWERS[count]:
        count += 1
    return count


@inline
def put_digits(text: Bytes, at: int, whole: float, count: int) -> int:
    """Write a whole number as `count` digits, two at a time, and return where they end."""
    rest, end = np.uint64(np.int64(whole)), at + count  # unsigned division is faster
    while end - at > 1:
        pair = 2 * np.int64(rest % _HUNDRED)
        rest //= _HUNDRED
        end -= 2
        text[end], text[end + 1] = _DIGIT_PAIRS[pair], _DIGIT_PAIRS[pair + 1]
    if end > at:
        text[at] = _ZERO + np.int64(rest)
    return at + count
