"""Each pulse's outgoing peak: its size, for backscatter, and its time, for range."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lidartools.compiled import kernel
from lidartools.echoes import OUTGOING
from lidartools.fitters.detectors import Detectors
from lidartools.fitters.strongest import UNFITTED, fit_strongest
from lidartools.fitters.trace import Block, Peaks
from lidartools.waveforms import Waveforms


@dataclass(frozen=True)
class OutgoingPulses:
    """Measures the outgoing pulses of one flight."""

    shape: int
    references: NDArray[np.bool_]  # for each sampling: whether range runs from its peak
    usual_shift_ns: float = 0.0  # stands in for a peak that can't be timed

    @classmethod
    def learn(
        cls, sample: Waveforms, detectors: Detectors, shape: int, range_reference: str
    ) -> "OutgoingPulses":
        """`auto` trusts the peak's time only where the outgoing segment stores its own start."""
        trusted = {"anchor": (), "auto": (True,), "outgoing": (True, False)}[range_reference]
        references = [s.outgoing and s.timed in trusted for s in sample.samplings]
        pulses = cls(shape, np.array(references, bool))
        few = sample.select(slice(None, None, len(sample) // 256 + 1))
        rows = pulses.measure(few, detectors.block(few), sizes=False)
        shifts_ns = rows["shift_ns"][rows["amplitude"] > 0]
        return (
            replace(pulses, usual_shift_ns=float(np.median(shifts_ns)))
            if len(shifts_ns)
            else pulses
        )

    def measure(self, waveforms: Waveforms, block: Block, sizes: bool) -> np.recarray:
        """A row of `OUTGOING` for each pulse. Without `sizes`, only what range needs is done."""
        wanted = block.detectors["outgoing"] & (self.references | sizes)
        segments = first_segments(block, waveforms.segment_offsets, wanted)
        widths = sizes and self.shape == UNFITTED  # a fit finds its own
        peaks, _ = fit_strongest(block, segments[segments >= 0], self.shape, widths)
        rows = np.recarray(len(waveforms), OUTGOING)
        _fill(
            block, waveforms.start_ns, self.references, self.usual_shift_ns, segments, peaks, rows
        )
        return rows


@kernel
def first_segments(block: Block, offsets: Any, wanted: Any) -> NDArray[np.int64]:
    """Each pulse's first segment that is of a wanted sampling and not empty, or -1."""
    segments = np.empty(len(offsets) - 1, np.int64)
    for pulse in range(len(segments)):
        segments[pulse] = -1
        for segment in range(offsets[pulse], offsets[pulse + 1]):
            filled = block.sample_offsets[segment + 1] > block.sample_offsets[segment]
            if filled and wanted[block.sampling[segment]]:
                segments[pulse] = segment
                break
    return segments


@kernel(_nrt=False)
def _fill(
    block: Block,
    start_ns: Any,
    references: Any,
    usual_ns: float,
    segments: Any,
    peaks: Peaks,
    rows: Any,
) -> None:
    k = 0
    for pulse in range(len(rows)):
        row, segment = rows[pulse], segments[pulse]
        row.amplitude, row.fwhm_ns, row.shift_ns, row.shift_error_ns = np.nan, np.nan, 0.0, 0.0
        if segment < 0:
            continue
        peak, sampling = peaks[k], block.sampling[segment]
        k += 1
        spacing = block.detectors[sampling].spacing_ns
        if not math.isnan(peak.amplitude):
            row.amplitude, row.fwhm_ns = peak.amplitude, peak.fwhm * spacing
            if references[sampling]:
                row.shift_ns = start_ns[segment] + peak.summit * spacing
                row.shift_error_ns = peak.error * spacing
        elif references[sampling]:
            row.shift_ns = usual_ns
