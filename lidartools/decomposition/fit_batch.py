"""`FitBatch`: a block of waveforms as a fitter's kernel takes it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Integers
from lidartools.decomposition.local_noise import Levels
from lidartools.decomposition.response_tables import ResponseTables
from lidartools.jit import kernel
from lidartools.jit.simd import LANES
from lidartools.waveforms import Waveforms


class FitBatch(NamedTuple):
    """All that a fitter's kernel is given: a block's segments, and their channels' models."""

    samples: NDArray[np.float32]  # these three are as in `Waveforms`
    sample_offsets: Integers
    sampling: NDArray[np.int32]
    baselines: NDArray[np.float32]  # these two are the line's at each segment, as in `Levels`
    noises: NDArray[np.float32]
    channels: Any  # a record array of CHANNEL_PARAMETERS
    tables: ResponseTables
    work: NDArray[np.float32]  # holds the segment in hand, and 2 * LANES more
    signal: NDArray[np.float32]  # receives every segment's signal; empty if that is not wanted
    edges: bool  # whether peaks' triggers and ends are wanted


def make_batch(
    block: Waveforms,
    channels: np.recarray,
    tables: ResponseTables,
    keep_signal: bool,
    edges: bool,
    levels: Levels,
) -> FitBatch:
    """Put a block beside its channels' models, and give it room to work in."""
    longest = _longest(block.sample_offsets)
    return FitBatch(
        block.samples,
        block.sample_offsets,
        block.sampling,
        *levels,
        channels,
        tables,
        np.zeros(longest + 2 * LANES, np.float32),
        np.zeros(len(block.samples) if keep_signal else 0, np.float32),
        edges,
    )


@kernel(allocates=False)
def _longest(offsets: Integers) -> int:
    longest = 0
    for s in range(len(offsets) - 1):
        longest = max(longest, offsets[s + 1] - offsets[s])
    return longest
