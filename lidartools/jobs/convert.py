"""The `convert` job, which writes any readable input as PulseWaves or CSV."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lidartools import formats
from lidartools.errors import FileError, UsageError
from lidartools.flight import Flight
from lidartools.formats.gedi.reader import GediFlight
from lidartools.formats.gedi.rounding import Rounding
from lidartools.formats.overwriting import guarded
from lidartools.formats.pulsewaves import PulseWavesFlight, write_pulsewaves
from lidartools.formats.pulsewaves.decode import RawPulseFlight
from lidartools.formats.pulsewaves.write.copy import copy_pulsewaves
from lidartools.formats.sidecars import sibling
from lidartools.formats.text.writer import Rows, rows_of, write_text
from lidartools.jobs.outputs import may_overwrite
from lidartools.runtime.files import StrPath
from lidartools.runtime.parallel import ordered_map
from lidartools.runtime.progress import progress
from lidartools.settings import Settings
from lidartools.waveforms import Waveforms

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Converted:
    """What `convert` wrote."""

    files: tuple[Path, ...]
    pulses: int
    lost_pulses: int  # left out by salvage


def convert(
    input: StrPath,
    output: StrPath,
    settings: Settings | None = None,
    *,
    pulses: slice | None = None,
    overwrite: bool | None = None,
) -> Converted:
    """Write a flight, or a slice of its pulses, as .pls (with its .wvs) or as .csv.

    From PulseWaves to PulseWaves, every field and record is kept. A whole archive gives back the
    files that it was made from.
    `overwrite` lets it replace waveforms or points that lidartools didn't write.
    """
    settings, output = settings or Settings(), Path(output)
    if output.suffix.lower() not in (".pls", ".csv", ".tsv"):
        raise UsageError(f"{output}: the output's name must end in .pls or .csv")
    files = (output, sibling(output, "wvs")) if output.suffix.lower() == ".pls" else (output,)
    with (
        formats.open(input, settings) as flight,
        guarded(files, flight.header.files, may_overwrite(overwrite, settings), unmarked=True),
    ):
        if loss := flight.header.tags.get("lossy"):
            log.warning("%s: its samples are not the original ones, but from a %s", input, loss)
        written, lost = write_flight(flight, output, settings, pulses)
    log.info("wrote %s pulses to %s", f"{written:,}", " and ".join(map(str, files)))
    return Converted(files, written, lost)


def write_flight(
    flight: Flight,
    output: Path,
    settings: Settings,
    pulses: slice | None = None,
    rounding: Rounding | None = None,
) -> tuple[int, int]:
    """Convert an open flight. Returns how many pulses were written, and how many were lost.

    If its samples have to be rounded, as GEDI's do, the errors are added to `rounding`.
    """
    wanted, rounding = _chosen(flight, pulses), rounding or Rounding()
    if (flight.path.suffix.lower(), output.suffix.lower()) == (".lwa", ".pls"):
        # Imported here, so that other conversions need not load the codecs.
        from lidartools.formats.archive import ArchiveFlight, unpack

        assert isinstance(flight, ArchiveFlight)
        written = unpack(flight, output, wanted, settings.threads)
    else:
        written = _write(flight, output, wanted, settings.threads, rounding)
    lost = len(wanted) - written + (flight.header.lost_pulses if pulses is None else 0)
    if damaged := lost - rounding.unplaced:
        log.warning("%s: %s damaged pulses were left out", flight.path, f"{damaged:,}")
    return written, lost


def _chosen(flight: Flight, pulses: slice | None) -> range:
    if pulses is None:
        return range(len(flight))
    if pulses.step not in (None, 1):
        raise UsageError("pulses must be a range without a step")
    chosen = range(len(flight))[pulses]
    if not chosen:
        raise FileError(flight.path, f"has {len(flight):,} pulses, and none is in the range given")
    return chosen


def _write(
    flight: Flight, output: Path, wanted: range, threads: int | None, rounding: Rounding
) -> int:
    size = flight.block_pulses
    ranges = [(start, min(start + size, wanted.stop)) for start in wanted[::size]]
    written, has_ids = 0, False
    # A conversion changes no sample, not even to mend it.
    read = flight.read_as_described if isinstance(flight, RawPulseFlight) else flight.read
    is_gedi, to_text = isinstance(flight, GediFlight), output.suffix.lower() != ".pls"

    def read_range(pulses: tuple[int, int]) -> Waveforms:
        nonlocal has_ids
        block = read(*pulses)
        has_ids = "id" in block.attributes
        return block

    def blocks() -> Iterator[Waveforms]:
        nonlocal written
        for block in ordered_map(read_range, ranges, threads):
            advance(len(block))
            if is_gedi:
                block = rounding(block)
                flight.header.tags["lossy"] = "copy of GEDI's shots, rounded to whole counts"
            yield block
            written += len(block)

    def rows() -> Iterator[Rows]:
        nonlocal written
        for part in ordered_map(lambda each: rows_of(read_range(each), output), ranges, threads):
            advance(part.pulses)
            yield part
            written += part.pulses

    with progress(len(wanted), flight.path.name) as advance:
        if to_text:
            write_text(output, rows())
        elif isinstance(flight, PulseWavesFlight):
            written = copy_pulsewaves(flight, output, ranges, advance, threads)
        else:
            header = flight.header
            write_pulsewaves(output, blocks(), header.georeferencing, header.system, flight)
    if is_gedi:
        lost = (
            "the returns are exact, but shot_number and all else is lost" if to_text else rounding
        )
        log.warning("%s: in the copy, %s; keep the granule", flight.path, lost)
    elif has_ids:
        log.warning("%s: its ids are not in the copy, so keep the original", flight.path)
    return written
