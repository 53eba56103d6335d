"""`EchoFinder`: a fitter, and all that was learnt of one flight for it."""

import math
from dataclasses import dataclass

import numpy as np

from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.tables import ChannelTables
from lidartools.echoes import ECHO, Echoes
from lidartools.extraction.channel_merge import SegmentTimes, assemble
from lidartools.extraction.outgoing import OutgoingPulses
from lidartools.fitters import FITTERS
from lidartools.fitters.base import Fitter
from lidartools.fitters.gaussian import Gaussian
from lidartools.fitters.modes import Modes
from lidartools.fitters.plugin import PluginFitter
from lidartools.instrument import spaceborne
from lidartools.instrument.channels import relate_channels
from lidartools.instrument.estimate import Curve, learn_models
from lidartools.instrument.strongest_peak import UNFITTED
from lidartools.orbit import is_spaceborne
from lidartools.settings import Settings
from lidartools.waveforms import Waveforms


@dataclass(frozen=True)
class EchoFinder:
    """Finds echoes in any block of one flight. A pulse's echoes depend only on its own stretch."""

    fitter: Fitter
    tables: ChannelTables
    channels: np.recarray  # of CHANNEL_RELATION
    outgoing: OutgoingPulses

    @property
    def parameters(self) -> np.recarray:
        """A row for each of the flight's samplings, with its `baseline` and `noise` in counts."""
        return self.tables.parameters

    @classmethod
    def learn(
        cls, sample: Waveforms, settings: Settings, response: Curve | None = None
    ) -> "EchoFinder":
        """Learn a flight from a sample of it. A given `response` replaces the learnt one."""
        found = FITTERS.load(settings.fitter)
        kind = found if isinstance(found, type) and issubclass(found, Fitter) else PluginFitter
        models = learn_models(sample, kind.shape, response)
        if is_spaceborne(sample.samplings):
            models = [spaceborne.shot_by_shot(model, sample) for model in models]
            if kind is Gaussian and not response:  # modes would have no use for a user's response
                kind, pairs = Modes, zip(models, sample.samplings, strict=True)
                models = [spaceborne.smoothed_model(*pair, sample) for pair in pairs]
        level = math.nan if settings.noise == "auto" else float(settings.noise)
        tables = ChannelTables.pack(sample.samplings, models, level, settings.ringing == "remove")
        if settings.channel is not None:
            tables.parameters.fitted &= [s.channel == settings.channel for s in sample.samplings]
        if not kind.fits_shape or kind is PluginFitter:  # these give a peak's top, not its centre
            tables.parameters["peak_offset"] = 0
        fitter = kind(models, settings)

        channels = relate_channels(sample, tables.batch(sample), fitter)
        shape = fitter.shape if fitter.fits_shape else UNFITTED
        outgoing = OutgoingPulses.learn(sample, tables, shape, settings.range_reference)
        return cls(fitter, tables, channels, outgoing)

    def as_fitted(self, waveforms: Waveforms) -> Waveforms:
        """A block as `find` takes it: smoothed if its modes are sought, and otherwise as it is."""
        return spaceborne.smoothed(waveforms) if isinstance(self.fitter, Modes) else waveforms

    def batch(self, waveforms: Waveforms, signal: bool = False, edges: bool = True) -> FitBatch:
        """A block with its baselines and noise, ready for the fitter."""
        return spaceborne.with_stated_levels(self.tables.batch(waveforms, signal, edges), waveforms)

    def find(
        self, waveforms: Waveforms, outgoing: bool = True, signal: bool = False, edges: bool = True
    ) -> Echoes:
        """A block's echoes. The outgoing pulses' sizes, the signal and the triggers cost extra."""
        batch = self.batch(waveforms, signal, edges)
        peaks = self.fitter.borrow_peaks(batch)
        emitted = self.outgoing.measure(waveforms, batch, outgoing)
        segments = SegmentTimes(
            waveforms.segment_offsets,
            waveforms.sampling,
            waveforms.start_ns,
            waveforms.sample_offsets,
            self.channels,
            self.parameters,
        )
        rows = np.empty(len(peaks) + 1, ECHO)
        count, returning, silent, fallbacks = assemble(segments, peaks, emitted, rows)
        return Echoes(rows[:count], emitted, returning, silent, fallbacks, batch.signal)
