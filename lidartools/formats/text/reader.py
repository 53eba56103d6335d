"""Reading waveforms as text, one on each row, with no positions or outgoing pulse."""

import logging
from array import array
from pathlib import Path

import numpy as np

from lidartools.errors import FileError
from lidartools.flight import FlightHeader
from lidartools.formats.sidecars import TextFiles
from lidartools.formats.text.table import TextTable
from lidartools.settings import Settings
from lidartools.waveforms import Sampling, Waveforms, offsets_of

log = logging.getLogger(__name__)

# A table with a column of one of these names holds points or a time series, and not waveforms.
_NOT_SAMPLES = {"x", "y", "z", "time", "time_ns", "gps_time"}


class TextFlight(TextFiles):
    """Each row is a pulse, with time 0 at its first cell. Missing cells split it into segments."""

    block_pulses = 2048  # few, because parsing is slow and a row may be long

    def __init__(self, path: Path, settings: Settings) -> None:
        self._table = table = TextTable(path)
        self._missing, self._salvage = settings.missing, settings.salvage
        if named := [name for name in table.dialect.names if name.lower() in _NOT_SAMPLES]:
            raise FileError(path, f"has a column {named[0]!r}; text input is one waveform a row")
        if table.dialect.width < 3 <= table.rows:
            raise FileError(path, "has under three samples a row; text input is one waveform a row")
        if table.cut_short and not settings.salvage:
            raise FileError(path, "is cut short in its last row; --salvage keeps the others")
        self.header = FlightHeader(
            format="text",
            files=(path,),
            pulses=table.rows - table.cut_short,
            samplings=(
                Sampling(spacing_ns=self._spacing_ns(settings.spacing), bits=0, timed=False),
            ),
            positioned=False,
            lost_pulses=int(table.cut_short),
        )
        if settings.missing is None and (padding := self._padding_value()) is not None:
            message = "%s: rows seem padded with %g; if so, give --missing %g"
            log.warning(message, path, padding, padding)

    def _spacing_ns(self, given: float | None) -> float:
        """The time between samples: that of `--spacing`, or else of the header, or else 1 ns."""
        path, stated = self._table.path, self._table.dialect.spacing_ns
        if given and stated and abs(given / stated - 1) > 0.01:
            message = "%s: its header's times are %g ns apart, but --spacing %g is used"
            log.warning(message, path, stated, given)
        elif stated and not given:
            log.info("%s: samples are %g ns apart, by the times in its header", path, stated)
        elif not given:
            message = "%s: samples are taken to be 1 ns apart; give --spacing NS to be sure"
            log.warning(message, path)
        return given or stated or 1.0

    def _padding_value(self) -> float | None:
        """A value that seems to be padding, since it ends some rows and is far below the rest."""
        block = self.read(0, min(len(self), 64))
        samples = block.samples
        if not len(samples) or samples.min() == samples.max():
            return None
        lowest = samples.min()
        others = samples[samples > lowest]
        far_below = others.min() - lowest > max(5, 2 * (np.median(others) - others.min()))
        ends_rows = (samples[block.sample_offsets[1:] - 1] == lowest).any()
        return float(lowest) if far_below and ends_rows else None

    def read(self, start: int, stop: int) -> Waveforms:
        """Rows `start` up to `stop`."""
        numbers, ids, ends_of_rows, values = [], [], [0], array("d")
        dialect = self._table.dialect
        has_ids = dialect.id_column is not None
        for number, line in enumerate(self._table.lines(start, min(stop, len(self))), start):
            try:
                values += self._table.values(*line)
                values.append(np.nan)  # which ends the row's last run
                ends_of_rows.append(len(values))
                numbers.append(number)
                ids.append(dialect.id(line[1]) if has_ids else "")
            except FileError:
                if not self._salvage:
                    raise
        row_offsets, cells = np.array(ends_of_rows, np.int64), np.asarray(values)
        recorded = ~np.isnan(cells)
        if self._missing is not None:
            recorded &= cells != self._missing
        # Each run of recorded cells is a segment.
        edges = np.flatnonzero(np.diff(recorded, prepend=False))
        firsts, ends = edges[0::2], edges[1::2]
        row = np.searchsorted(row_offsets, firsts, "right") - 1
        return Waveforms(
            self.header.samplings,
            number=np.array(numbers, np.int64),
            gps_time=np.full(len(numbers), np.nan),
            anchor=np.full((len(numbers), 3), np.nan),
            step=np.full((len(numbers), 3), np.nan),
            anchor_ns=np.full(len(numbers), np.nan),
            segment_offsets=offsets_of(np.bincount(row, minlength=len(numbers))),
            sampling=np.zeros(len(firsts), np.int32),
            start_ns=(firsts - row_offsets[row]) * float(self.header.samplings[0].spacing_ns),
            sample_offsets=offsets_of(ends - firsts),
            samples=cells.astype(np.float32)[recorded],
            attributes={"id": np.array(ids, object)} if has_ids else {},
        )
