"""`Extractor`: from a flight's waveforms to columns of echo properties."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Floats
from lidartools.crs import Projection, find_projection
from lidartools.errors import FileError
from lidartools.extraction.explain import SegmentFit, explain
from lidartools.extraction.finder import EchoFinder
from lidartools.extraction.learnt import learnt_by, log_learnt
from lidartools.extraction.warnings import fit_warnings
from lidartools.flight import Flight
from lidartools.orbit import is_spaceborne
from lidartools.properties.columns import Columns
from lidartools.properties.registry import Need, find_property, needs_of
from lidartools.properties.scan_angle import course_of
from lidartools.settings import Settings
from lidartools.waveforms import Waveforms

if TYPE_CHECKING:
    from lidartools.terrain.model import Terrain

log = logging.getLogger(__name__)

# If the sample that a flight is learnt from has fewer returning segments than this, a larger one
# is read. A higher number gives steadier estimates of noise and pulse shape, but a slower start.
MIN_SAMPLE_RETURNS = 1000


@dataclass(frozen=True)
class Counts:
    """How many pulses and echoes were seen. Adding two of these adds each count."""

    pulses: int = 0
    returning_pulses: int = 0  # pulses with a returning waveform
    echoes: int = 0
    fallbacks: int = 0  # echoes whose fit failed, and that were found by first differencing instead
    silent_pulses: int = 0  # pulses with a returning waveform, but no echo in it

    def __add__(self, other: "Counts") -> "Counts":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Counts(*(a + b for a, b in pairs))


@dataclass(frozen=True)
class Extractor:
    """Turns any block of one flight into a table. It can be pickled, and shared by threads."""

    settings: Settings
    projection: Projection
    finder: EchoFinder
    lacks: dict[Need, str]  # the needs that this flight does not meet, each in words
    course: Floats  # the way that the scanner moves, overall
    terrain: "Terrain | None" = None  # once it has been made
    attributes: tuple[str, ...] = ()  # the names of those that its pulses have

    @classmethod
    def prepare(cls, flight: Flight, settings: Settings) -> "Extractor":
        """Learn the flight's instrument and coordinate system from a sample, and log warnings."""
        sample = learning_sample(flight)
        if cause := _why_settings_fail(sample, settings):
            raise FileError(flight.path, cause)
        projection = find_projection(flight, settings, sample)
        if projection.too_wide:
            raise FileError(flight.path, projection.too_wide)
        response = None
        if settings.response:
            from lidartools.formats.text.response import read_response  # kept out of the start

            spacing_ns = next((s.spacing_ns for s in sample.samplings if not s.outgoing), 1.0)
            response = (settings.response, *read_response(settings.response, spacing_ns))
        finder = EchoFinder.learn(sample, settings, response)
        log_learnt(flight.path, learnt_by(finder, sample.samplings))
        for warning in projection.warnings:
            log.warning("%s", warning)
        for warning in fit_warnings(finder, sample, settings):
            log.warning("%s: %s", flight.path, warning)
        lacks, course = dict(_unmet_needs(flight, sample)), course_of(sample)
        return cls(settings, projection, finder, lacks, course, attributes=tuple(sample.attributes))

    def why_not(self, name: str) -> str | None:
        """Why this flight can't give a property, or None if it can."""
        row = find_property(name)
        missing = [self.lacks[need] for need in row.needs if need in self.lacks]
        if row.attribute and name not in self.attributes:
            missing.append(f"no {name}")
        return f"the file has {' and '.join(missing)}" if missing else None

    def table(
        self, waveforms: Waveforms, columns: Sequence[str]
    ) -> tuple[dict[str, NDArray[Any]], Counts]:
        """These properties of a block's echoes, in pulse order and then echo order."""
        derived, counts = self.columns(waveforms, needs_of(columns))
        return derived.table(columns), counts

    def columns(self, waveforms: Waveforms, needs: Need) -> tuple[Columns, Counts]:
        """A block's echoes, with all that properties of these needs are derived from."""
        waveforms = self.finder.as_fitted(waveforms)
        echoes = self.finder.find(
            waveforms,
            outgoing=Need.OUTGOING in needs,
            signal=Need.SIGNAL in needs,
            edges=Need.EDGES in needs or self.settings.position == "trigger",
        )
        derived = Columns(
            waveforms,
            echoes,
            self.projection,
            self.settings,
            self.finder.parameters,
            Need.OUTGOING not in self.lacks,
            self.terrain,
            self.course,
        )
        counts = Counts(
            pulses=len(waveforms),
            returning_pulses=echoes.returning_pulses,
            echoes=len(echoes),
            fallbacks=echoes.fallbacks,
            silent_pulses=echoes.silent_pulses,
        )
        return derived, counts

    def explain(self, waveforms: Waveforms) -> list[SegmentFit]:
        """Each returning segment's samples, baseline, noise level, echoes and model."""
        return explain(self.finder, waveforms)


def learning_sample(flight: Flight) -> Waveforms:
    """Pulses from all along a flight: the usual 4,096, or 16 times as many if few have a return."""
    sample = flight.sample()
    if (~_is_outgoing(sample)).sum() < MIN_SAMPLE_RETURNS and len(sample) < len(flight):
        return flight.sample(16 * 4096, runs=64)
    return sample


def _is_outgoing(sample: Waveforms) -> NDArray[np.bool_]:
    """For each segment, whether it records the outgoing pulse."""
    return np.array([s.outgoing for s in sample.samplings], bool)[sample.sampling]


def _unmet_needs(flight: Flight, sample: Waveforms) -> Iterator[tuple[Need, str]]:
    """Each need that the flight does not meet, with the words that follow "the file has"."""
    if not flight.header.positioned:
        yield Need.POSITIONS, "no positions"
    if not _is_outgoing(sample).any():
        yield Need.OUTGOING, "no outgoing pulse"
    if len(sample) and not np.isfinite(sample.anchor_ns).any():
        yield Need.RANGE, "no range (the scanner's optical centre is unknown)"
    if not any(s.scanner.divergence_mrad > 0 for s in sample.samplings):
        yield Need.DIVERGENCE, "no beam divergence"


def _why_settings_fail(sample: Waveforms, settings: Settings) -> str | None:
    """What the settings ask for that the flight doesn't have, if there is anything."""
    returning = [s for s in sample.samplings if not s.outgoing]
    channels = sorted({s.channel for s in returning})
    if settings.channel is not None and settings.channel not in channels:
        listed = ", ".join(map(str, channels)) or "none"
        return f"has no returning channel {settings.channel}; its channels are: {listed}"
    if settings.range_reference == "outgoing" and not _is_outgoing(sample).any():
        return "has no outgoing pulse for range to run from; use --range-reference anchor"
    if settings.range_reference == "outgoing" and is_spaceborne(sample.samplings):
        return "has ranges that already run from the outgoing pulse; leave out --range-reference"
    if settings.lookup and all(s.intensity_table is None for s in returning):
        return "has no intensity tables; leave out --lookup"
    return None
