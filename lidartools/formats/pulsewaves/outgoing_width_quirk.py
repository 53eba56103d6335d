"""Mending pulses that are described as 16-bit, although their outgoing samples are 8-bit.

Some converters copy two bytes for each outgoing sample from a scanner's stream that has only one.
For n outgoing and m returning samples, the bytes that they store are then:

    described as   | outgoing: 2n bytes        | returning: 2m bytes                   |
    really         | outgoing: n | returning: 2m bytes                   | next pulse: n |

The lengths add up, so only the samples can show it. Each pulse is judged by its own samples alone,
so the result is the same however a flight is cut into blocks.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Integers, Mask
from lidartools.jit import kernel, subkernel
from lidartools.waveforms import Sampling, Waveforms

MENDED = (
    "some pulses are described as 16-bit, but their outgoing samples are 8-bit, so their returns "
    "begin halfway through the outgoing segment; they are read from there"
)

_MIN_SAMPLES = 12  # fewer can't hold both a pulse and a baseline
_MIN_PEAK = 24  # counts from a pulse's lowest byte to its highest; less could be noise
# The most that the squared steps between neighbouring bytes may add up to, as a share of those
# between every other byte. For an 8-bit pulse the share is 0.25 if it is long, and 0.35 if its
# sigma is one sample. For 16-bit samples it is about 1 or more, or 0.5 if they are 8-bit ones
# scaled by 257.
_MAX_ROUGHNESS = 0.42


def has_16_bit_outgoing(samplings: Sequence[Sampling]) -> bool:
    """Whether a flight can have such pulses at all."""
    return any(each.outgoing and 8 < each.bits <= 16 for each in samplings)


def mend_outgoing_width(block: Waveforms) -> Mask:
    """Put right, in place, the samples of each such pulse. Returns which pulses those were."""
    mended = np.zeros(len(block), bool)
    if has_16_bit_outgoing(block.samplings):
        outgoing = np.array([8 < s.bits <= 16 and s.outgoing for s in block.samplings])
        returning = np.array([8 < s.bits <= 16 and not s.outgoing for s in block.samplings])
        offsets = block.segment_offsets, block.sample_offsets
        _mend(*offsets, block.sampling, outgoing, returning, block.samples, mended)
    return mended


@kernel(allocates=False)
def _mend(
    segment_offsets: Integers,
    sample_offsets: Integers,
    sampling: NDArray[np.int32],
    outgoing: Mask,
    returning: Mask,
    samples: NDArray[np.float32],
    mended: Mask,
) -> None:
    """`outgoing` and `returning` mark the samplings of each kind that have two bytes a sample."""
    for p in range(len(mended)):
        s, stop = segment_offsets[p], segment_offsets[p + 1]
        if stop - s < 2 or not (outgoing[sampling[s]] and returning[sampling[s + 1]]):
            continue
        after = s + 2
        while after < stop and returning[sampling[after]]:
            after += 1
        own = samples[sample_offsets[s] : sample_offsets[after]]
        n = sample_offsets[s + 1] - sample_offsets[s]
        if n >= _MIN_SAMPLES and _has_8_bit_outgoing(own, n):
            mended[p] = True
            # No sample's bytes lie after its own place, so none is lost by working backwards.
            for i in range(len(own) - 1, n - 1, -1):
                own[i] = _byte(own, 2 * i - n) + 256 * _byte(own, 2 * i - n + 1)
            for i in range(n - 1, -1, -1):
                own[i] = _byte(own, i)


@subkernel
def _has_8_bit_outgoing(samples: NDArray[np.float32], n: int) -> bool:
    """Whether a pulse's bytes are an 8-bit pulse of `n` samples, and then a 16-bit return."""
    end = 2 * len(samples)
    if not _is_8_bit_pulse(samples, 0, n) or _is_8_bit_pulse(samples, n, end - n):
        return False
    # The few bytes of a short 16-bit pulse can look smooth by chance, so more signs are needed.
    # One is a baseline in the high bytes that stops where the return begins.
    if _mostly_nonzero(samples, 1, n) and not _mostly_nonzero(samples, n + 1, 2 * n):
        return True
    # The other is the next pulse going out, with noise in the high bytes as well as the low ones.
    low = _changes(samples, 0, n) + _changes(samples, end - n + n % 2, end)
    high = _changes(samples, 1, n) + _changes(samples, end - n + n % 2 + 1, end)
    return 2 * high > low and _is_8_bit_pulse(samples, end - n, end)


@subkernel
def _is_8_bit_pulse(samples: NDArray[np.float32], start: int, stop: int) -> bool:
    """Whether these bytes, taken as samples, make a smooth peak."""
    near, far, low, high = 0, 0, 255, 0
    for i in range(start + 2, stop):
        byte = _byte(samples, i)
        near += (byte - _byte(samples, i - 1)) ** 2
        far += (byte - _byte(samples, i - 2)) ** 2
        low, high = min(low, byte), max(high, byte)
    return high - low >= _MIN_PEAK and near < _MAX_ROUGHNESS * far


@subkernel
def _mostly_nonzero(samples: NDArray[np.float32], start: int, stop: int) -> bool:
    """Whether over half of every other byte in this range is above 0."""
    votes = 0
    for i in range(start, stop, 2):
        votes += 1 if _byte(samples, i) else -1
    return votes > 0


@subkernel
def _changes(samples: NDArray[np.float32], start: int, stop: int) -> int:
    """How often every other byte in this range differs from the one before it."""
    count = 0
    for i in range(start + 2, stop, 2):
        count += _byte(samples, i) != _byte(samples, i - 2)
    return count


@subkernel
def _byte(samples: NDArray[np.float32], index: int) -> int:
    """A byte of these samples as they are stored: two to each, with the low one first."""
    return int(samples[index >> 1]) >> 8 * (index & 1) & 255
