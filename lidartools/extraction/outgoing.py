"""Each pulse's outgoing peak: its size, for backscatter, and its time, for range."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Mask
from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.peaks import PEAK, Peaks
from lidartools.decomposition.segment import open_segment
from lidartools.decomposition.shape_model import FitArrays, make_arrays
from lidartools.decomposition.tables import ChannelTables
from lidartools.echoes import OUTGOING
from lidartools.instrument.strongest_peak import UNFITTED, fit_top
from lidartools.jit import kernel
from lidartools.waveforms import Waveforms


@dataclass(frozen=True)
class OutgoingPulses:
    """Measures the outgoing pulses of one flight."""

    shape: int
    references: Mask  # for each sampling: whether range runs from its peak
    usual_shift_ns: float = 0.0  # stands in for a peak that can't be timed

    @classmethod
    def learn(
        cls, sample: Waveforms, tables: ChannelTables, shape: int, range_reference: str
    ) -> "OutgoingPulses":
        """`auto` trusts the peak's time only where the outgoing segment stores its own start."""
        trusted = {"anchor": (), "auto": (True,), "outgoing": (True, False)}[range_reference]
        references = [s.outgoing and s.timed in trusted for s in sample.samplings]
        pulses = cls(shape, np.array(references, bool))
        few = sample.select(slice(None, None, len(sample) // 256 + 1))
        rows = pulses.measure(few, tables.batch(few), sizes=False)
        shifts_ns = rows["shift_ns"][rows["amplitude"] > 0]
        return replace(
            pulses, usual_shift_ns=float(np.median(shifts_ns)) if len(shifts_ns) else 0.0
        )

    def measure(self, waveforms: Waveforms, batch: FitBatch, sizes: bool) -> NDArray[Any]:
        """A row of `OUTGOING` for each pulse. Without `sizes`, only what range needs is done."""
        wanted = batch.channels["outgoing"].copy() if sizes else self.references
        widths = sizes and self.shape == UNFITTED  # a fit finds the width anyway
        plan = _Plan(wanted, self.references, self.shape, widths, self.usual_shift_ns)
        rows, room = np.empty(len(waveforms), OUTGOING), np.empty(1, PEAK)
        arrays = make_arrays(len(batch.work))
        _measure(batch, waveforms.segment_offsets, waveforms.start_ns, plan, arrays, room, rows)
        return rows


class _Plan(NamedTuple):
    wanted: Mask  # for each sampling: whether its peak is measured
    references: Mask
    shape: int
    widths: bool
    usual_shift_ns: float


@kernel(allocates=False)
def _measure(
    batch: FitBatch,
    offsets: Any,
    start_ns: Any,
    plan: _Plan,
    arrays: FitArrays,
    peaks: Peaks,
    rows: Any,
) -> None:
    for pulse in range(len(rows)):
        row, index = rows[pulse], offsets[pulse]
        row.amplitude, row.fwhm_ns, row.shift_ns, row.shift_error_ns = np.nan, np.nan, 0.0, 0.0
        while index < offsets[pulse + 1] and not plan.wanted[batch.sampling[index]]:
            index += 1
        if index == offsets[pulse + 1]:
            continue
        segment, peak = open_segment(batch, index), peaks[0]
        spacing, reference = segment.channel.spacing_ns, plan.references[batch.sampling[index]]
        if fit_top(segment, plan.shape, plan.widths, arrays, peaks):
            row.amplitude, row.fwhm_ns = peak.amplitude, peak.fwhm * spacing
            if reference:
                row.shift_ns = start_ns[index] + peak.position * spacing
                row.shift_error_ns = peak.error * spacing
        elif reference:
            row.shift_ns = plan.usual_shift_ns
