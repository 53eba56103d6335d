"""`Fitter`: what each compiled fitter provides."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from lidartools._typing import Floats
from lidartools.decomposition import shapes
from lidartools.decomposition.channel_model import ChannelModel
from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.peaks import PEAK, Peak, Peaks
from lidartools.settings import Settings

# Each thread reuses one array of peaks. It is large, but only rows that get filled take memory.
_buffers = threading.local()


class Fitter(ABC):
    """Finds the peaks in a batch's segments. It is made once for a flight, and can be pickled."""

    shape = shapes.GAUSSIAN  # the system response is learnt as this shape plus a residual
    # False for a method that reads peaks off the samples. The outgoing pulse is timed likewise.
    fits_shape = True

    def __init__(self, models: Sequence[ChannelModel], settings: Settings) -> None:
        self.models = models  # one for each of the flight's samplings
        self.settings = settings

    @abstractmethod
    def fit(self, batch: FitBatch, peaks: Peaks) -> int:
        """Fill `peaks`, in order of segment and time, and return how many there are.

        There is room for one peak in two samples. Several threads call this at once.
        """

    def peaks_of(self, batch: FitBatch) -> Peaks:
        """The peaks of every segment whose channel is `fitted`."""
        return self.borrow_peaks(batch).copy().view(np.recarray)

    def borrow_peaks(self, batch: FitBatch) -> Peaks:
        """The same without a copy, in an array that this thread's next fit overwrites."""
        rows = len(batch.samples) // 2 + len(batch.sampling) + len(batch.work)
        if len(getattr(_buffers, "peaks", ())) < rows:
            _buffers.peaks = np.empty(rows + rows // 4, PEAK)
        return _buffers.peaks[: self.fit(batch, _buffers.peaks)]

    def curve(self, peak: Peak, sampling: int, times: Floats) -> Floats:
        """One peak's curve without its ringing, for plots. Times are in samples."""
        delays = times - peak.centre
        if not self.fits_shape:
            return peak.amplitude * shapes.curve(shapes.GAUSSIAN, delays / peak.sigma, 0)
        model = self.models[sampling]
        response = (model.by_strength or [model.response])[peak.strength].without_ringing()
        return peak.amplitude * response.widened(peak.sigma, peak.shape_parameter, delays)
