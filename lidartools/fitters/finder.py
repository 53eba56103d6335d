"""`EchoFinder`: a fitter, and all that was learnt of one flight for it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lidartools.compiled import kernel
from lidartools.echoes import ECHO, OUTGOING, Echoes
from lidartools.fitters import FITTERS
from lidartools.fitters.base import Fitter
from lidartools.fitters.channels import Segments, assemble, relate_channels
from lidartools.fitters.detectors import Detectors
from lidartools.fitters.plain import PlainFitter
from lidartools.fitters.response import Floats
from lidartools.fitters.strongest import UNFITTED, fit_strongest
from lidartools.fitters.system import learn_models
from lidartools.fitters.trace import Block
from lidartools.settings import Settings
from lidartools.waveforms import Waveforms


@dataclass(frozen=True)
class EchoFinder:
    """Finds echoes in any block of one flight. A pulse's echoes don't depend on its block."""

    fitter: Fitter
    detectors: Detectors
    channels: np.recarray
    references: NDArray[np.bool_]  # for each sampling: whether range runs from its peak
    usual_shift_ns: float = 0.0  # stands in for an outgoing pulse that can't be timed

    @classmethod
    def learn(
        cls, sample: Waveforms, settings: Settings, response: tuple[Floats, Floats] | None = None
    ) -> "EchoFinder":
        """Learn a flight from a sample of it. `response` is a given one's times and values."""
        found = FITTERS.load(settings.fitter)
        kind = found if isinstance(found, type) and issubclass(found, Fitter) else PlainFitter
        models = learn_models(sample, kind.shape, response)
        level = math.nan if settings.noise == "auto" else float(settings.noise)
        detectors = Detectors.pack(sample.samplings, models, level, settings.ringing == "remove")
        if settings.channel is not None:
            detectors.rows.fitted &= [s.channel == settings.channel for s in sample.samplings]
        fitter = kind(models, settings)

        used = np.flatnonzero(detectors.rows.fitted)
        several = len({sample.samplings[i].channel for i in used}) > 1
        peaks = fitter.peaks_of(detectors.block(sample if several else sample.select(slice(0))))
        channels = relate_channels(sample, peaks)
        if not several:
            channels.gain = 1.0
        wanted = {"anchor": (), "auto": (True,), "outgoing": (True, False)}[
            settings.range_reference
        ]
        references = np.array([s.outgoing and s.timed in wanted for s in sample.samplings], bool)
        finder = cls(fitter, detectors, channels, references)
        few = sample.select(slice(None, None, len(sample) // 256 + 1))
        sizes, shift_ns, _ = finder._outgoing(few, detectors.block(few), False)
        timed = shift_ns[sizes.amplitude > 0]
        return replace(finder, usual_shift_ns=float(np.median(timed))) if len(timed) else finder

    def find(self, waveforms: Waveforms, outgoing: bool = True, signal: bool = False) -> Echoes:
        """A block's echoes. The outgoing pulses' sizes and the cleaned signal are optional."""
        block = self.detectors.block(waveforms, signal)
        peaks = self.fitter.peaks_of(block)
        sizes, shift_ns, shift_error_ns = self._outgoing(waveforms, block, outgoing)
        segments = Segments(
            waveforms.segment_offsets,
            waveforms.sampling,
            waveforms.start_ns,
            waveforms.sample_offsets,
            self.channels,
        )
        rows: Any = np.recarray(len(peaks) + 1, ECHO)
        count = assemble(segments, peaks, shift_ns, shift_error_ns, rows)
        first_return = _first_of(
            block, waveforms.segment_offsets, np.array(block.detectors["fitted"])
        )
        returning_pulses = int(np.count_nonzero(first_return >= 0))
        return Echoes(rows[:count], sizes, returning_pulses, block.signal)

    def _outgoing(
        self, waveforms: Waveforms, block: Block, sizes_wanted: bool
    ) -> tuple[np.recarray, Floats, Floats]:
        """Each outgoing pulse's size, and its time with that time's error if range runs from it."""
        pulses = len(waveforms)
        sizes = np.full(pulses, np.array((np.nan, np.nan, -1), OUTGOING)).view(np.recarray)
        shift_ns, error_ns = np.zeros(pulses), np.zeros(pulses)
        wanted = self.detectors.rows.outgoing & (self.references | sizes_wanted)
        if wanted.any():
            segments = _first_of(block, waveforms.segment_offsets, wanted)
            peaks, _ = fit_strongest(
                block, segments, UNFITTED if self.fitter.by_summit else self.fitter.shape
            )
            _time_outgoing(
                block,
                waveforms.start_ns,
                self.references,
                peaks,
                self.usual_shift_ns,
                sizes,
                shift_ns,
                error_ns,
            )
        return sizes, shift_ns, error_ns


@kernel
def _first_of(block: Block, offsets: Any, wanted: Any) -> NDArray[np.int64]:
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
def _time_outgoing(
    block: Block,
    start_ns: Any,
    references: Any,
    peaks: Any,
    usual_ns: float,
    sizes: Any,
    shift_ns: Any,
    error_ns: Any,
) -> None:
    for pulse in range(len(peaks)):
        peak = peaks[pulse]
        if peak.segment < 0:
            continue
        sampling = block.sampling[peak.segment]
        if references[sampling]:
            shift_ns[pulse] = usual_ns
        if peak.amplitude > 0:
            spacing = block.detectors[sampling].spacing_ns
            size = sizes[pulse]
            size.amplitude, size.fwhm_ns, size.segment = (
                peak.amplitude,
                peak.fwhm * spacing,
                peak.segment,
            )
            if references[sampling]:
                shift_ns[pulse] = start_ns[peak.segment] + peak.centre * spacing
                error_ns[pulse] = 0.0 if math.isnan(peak.error) else peak.error * spacing
