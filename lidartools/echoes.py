"""`Echoes`: what fitters find in a block of pulses, as flat arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The classes of echoes, as the LAS format numbers them.
UNCLASSIFIED, GROUND_CLASS, LOW_NOISE, HIGH_NOISE = 1, 2, 7, 18


def record_type(fields: list[Any]) -> np.dtype[Any]:
    """A structured dtype whose fields are attributes of each row, as kernels expect.

    Plain arrays of it are used in place of `np.recarray`, which makes a new dtype for every slice.
    numba must examine each new dtype that a kernel is given, and holds the GIL meanwhile.
    """
    return np.dtype((np.record, np.dtype(fields, align=True)))


# Times are in ns from the pulse's anchor, corrected for the range reference.
ECHO = record_type(
    [
        ("time_ns", "f8"),  # of the peak
        ("time_error_ns", "f4"),  # one sd; NaN if the fitter gives none
        ("rise_ns", "f4"),  # from the trigger to the peak
        ("fall_ns", "f4"),  # from the peak to the matching point on the trailing side
        ("amplitude", "f4"),  # counts above the baseline, on the main channel's scale
        ("fwhm_ns", "f4"),
        ("energy", "f4"),  # counts x ns
        ("misfit", "f4"),  # the rms residual around it, in noise sds; NaN if no shape was fitted
        ("pulse", "i4"),  # index in the block
        ("segment", "i4"),  # index in the block
        ("centre", "f4"),  # the peak's place in its segment, in samples
        ("gain", "f4"),  # what brought the amplitude from its own channel's scale
        ("echo", "i4"),  # place in the pulse, from 1
        ("echoes", "i4"),  # how many the pulse has
        ("saturated", "?"),
        ("fallback", "?"),  # the fit failed, and this is the first-difference estimate
    ],
)

OUTGOING = record_type(
    [
        ("amplitude", "f4"),  # NaN where it was not measured
        ("fwhm_ns", "f4"),
        ("shift_ns", "f4"),  # what the range reference took from the echoes' times
        ("shift_error_ns", "f4"),
    ]
)


def is_noise(classes: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Whether each class is one of the two of noise."""
    return np.asarray((classes == LOW_NOISE) | (classes == HIGH_NOISE))


@dataclass(frozen=True)
class Echoes:
    """A block's echoes, in pulse order and then in order of time."""

    rows: NDArray[Any]  # of ECHO
    outgoing: NDArray[Any]  # of OUTGOING, for each pulse
    returning_pulses: int  # how many had a waveform in which to seek echoes
    silent_pulses: int  # how many of those had no echo
    fallbacks: int  # how many of the rows have `fallback`
    # Beside the block's samples: each returning one less baseline and ringing. Empty unless asked.
    signal: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.rows)
