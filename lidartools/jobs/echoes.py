"""`write_echoes`, which writes the echoes of one flight or of many as CSV, LAS or LAZ."""

import contextlib
import functools
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import overload

import numpy as np
from numpy.typing import NDArray

from lidartools import formats
from lidartools.batch.echo_run import EchoRun, Table, asked_properties
from lidartools.errors import FileError, UsageError
from lidartools.flight import ADJUSTED_TIME, has_tag, source_ids
from lidartools.formats.overwriting import guarded
from lidartools.jobs.many import Flights, Inputs, Results, is_one_flight
from lidartools.jobs.outputs import files_among, may_overwrite
from lidartools.points.csv import csv_header, csv_rows
from lidartools.properties.registry import find_property
from lidartools.runtime.files import StrPath, written_whole
from lidartools.runtime.parallel import default_threads
from lidartools.settings import Settings

log = logging.getLogger(__name__)

_SUFFIXES = (".csv", ".las", ".laz")


@dataclass(frozen=True)
class EchoSummary:
    """What `write_echoes` did."""

    pulses: int
    echoes: int
    fallbacks: int  # echoes whose fit failed, and that were found by first differencing instead
    pulses_left_out: int  # damaged pulses that were skipped because of `salvage`
    crs: str | None
    seconds: float
    path: str = ""  # of the output


@overload
def write_echoes(  # type: ignore[overload-overlap]
    input: StrPath,
    output: StrPath,
    settings: Settings | None = None,
    *,
    overwrite: bool | None = None,
    format: str | None = None,
) -> EchoSummary: ...
@overload
def write_echoes(
    input: Iterable[StrPath],
    output: StrPath,
    settings: Settings | None = None,
    *,
    overwrite: bool | None = None,
    format: str | None = None,
) -> Results[EchoSummary]: ...
def write_echoes(
    input: Inputs,
    output: StrPath,
    settings: Settings | None = None,
    *,
    overwrite: bool | None = None,
    format: str | None = None,
) -> EchoSummary | Results[EchoSummary]:
    """Write a flight's echoes to a .csv, .las or .laz file, or as CSV to stdout if it is "-".

    The rows, the columns and the use of `settings.scheduler` are those of `find_echoes`.
    `overwrite` lets it replace waveforms or points that lidartools didn't write.

    Given a list or a folder of flights, it writes a file for each into the folder `output`, in the
    `format` csv (the default), las or laz. It then returns a list, whose `failed` you should check.
    """
    settings = settings or Settings()
    overwrite = may_overwrite(overwrite, settings)
    asked_properties(settings)  # raises for a wrong name, before any file is opened
    suffix = f".{format or 'csv'}".lower()
    if suffix not in _SUFFIXES:
        raise UsageError(f"format must be csv, las or laz, not {format!r}")
    if is_one_flight(input):
        if format and _suffix_of(output) != suffix:
            raise UsageError(f"{output}: the output's name doesn't agree with --format {format}")
        return _write_flight(input, output, settings, overwrite, line=1)
    flights = Flights(input)
    outputs = flights.outputs_in(output, suffix)
    lines = {path: line for line, path in enumerate(flights.paths, 1)}
    return flights.each(
        lambda path: _write_flight(path, outputs[path], settings, overwrite, lines[path])
    )


def _suffix_of(output: StrPath) -> str:
    return ".csv" if os.fspath(output) == "-" else Path(output).suffix.lower()


def _write_flight(
    input: StrPath, output: StrPath, settings: Settings, overwrite: bool, line: int
) -> EchoSummary:
    started, suffix = time.perf_counter(), _suffix_of(output)
    if suffix not in _SUFFIXES:
        raise UsageError(f"{output}: the output must end in .csv, .las or .laz, or be - for stdout")
    with formats.open(input, settings) as flight:
        inputs: list[StrPath] = [
            *flight.header.files,
            *filter(None, [settings.response, settings.dtm]),
        ]
        # Without its usual first columns, a CSV doesn't show that it is ours.
        unmarked = suffix == ".csv" and bool(settings.columns)
        guard = guarded(files_among(output), inputs, overwrite, unmarked)
        if suffix != ".csv" and not flight.header.positioned:
            raise FileError(flight.path, "has no positions, which LAS needs; write a .csv")
        destination = written_whole(output) if files_among(output) else contextlib.nullcontext()
        with guard, destination as partial, EchoRun.of(flight, settings, partial) as run:
            if partial is None:
                _write_csv(run, _to_stdout)
            elif suffix == ".csv":
                with partial.open("wb") as file:
                    _write_csv(run, file.write)
            else:
                _write_las(run, partial, line, compress=suffix == ".laz")
    return _summarise(run, output, time.perf_counter() - started)


def _csv_bytes(table: Table) -> NDArray[np.uint8]:
    """A table's rows as an array, which a worker can pickle, unlike a memoryview."""
    return np.frombuffer(csv_rows(table), np.uint8)


def _to_stdout(text: bytes | memoryview) -> None:
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        view = memoryview(text)
        while view:  # under PYTHONUNBUFFERED, a write may take only a part
            view = view[sys.stdout.buffer.write(view) :]
    else:  # a notebook's stdout takes only text
        sys.stdout.write(bytes(text).decode())


def _write_csv(run: EchoRun, write: Callable[[bytes | memoryview], object]) -> None:
    write(csv_header(run.columns))
    with run.blocks(_csv_bytes, run.columns) as blocks:
        for text in blocks:
            write(text.data)


def _write_las(run: EchoRun, path: Path, line: int, compress: bool) -> None:
    from lidartools.points import las, las_records

    if len(longest := max(run.columns, key=len)) > las.MAX_NAME_LENGTH:
        raise UsageError(f"{longest!r} is too long a name for LAS; give it fewer digits")
    projection, header = run.extractor.projection, run.flight.header
    lookup = run.settings.lookup
    if "id" in run.columns:
        log.warning("%s: LAS can't hold text, so id is left out; write a .csv", run.flight.path)
    stored = [name for name in run.columns if name != "id"]
    columns = [*las_records.STANDARD_COLUMNS, "pulse", *stored]  # a source ID goes by the pulse
    extra = las.extra_bytes(stored, run.asked)
    if unseen := [name for name in extra[las.LIDR_FIELDS :] if name in run.asked]:
        message = "%s: lidR loads only the first %d extra fields, and so won't see %s"
        log.warning(message, run.flight.path, las.LIDR_FIELDS, ", ".join(unseen))
    units = {name: find_property(name).las_unit(projection.z_unit, lookup) for name in extra}
    adjusted_time = has_tag(header, ADJUSTED_TIME)
    sources = functools.partial(source_ids, run.flight)
    metadata = las.LasMetadata(
        projection.crs, header.system, adjusted_time, units, sources, line, str(run.flight.path)
    )
    threads = run.settings.threads or default_threads()
    write = functools.partial(las.write_las, path, compress=compress, threads=threads)
    try:
        with run.blocks(dict, columns) as tables:
            write(tables, metadata)
    except las_records.TooWide:
        log.warning("%s: echoes lie thousands of km apart; rescaling", run.flight.path)
        with run.blocks(dict, "xyz") as tables:
            bounds = las.bounds_of(tables)
        with run.blocks(dict, columns) as tables:
            write(tables, metadata, bounds=bounds)


def _summarise(run: EchoRun, output: StrPath, seconds: float) -> EchoSummary:
    flight, counts, left_out = run.flight, run.counts, run.warn_of_missing_echoes()
    echoes = f"{counts.echoes:,} echoes" + " inside the bounds" * bool(run.settings.bounds)
    found = f"{counts.pulses:,} pulses, {echoes}, {counts.fallbacks:,} fallbacks"
    if counts.silent_pulses:
        found += f", {counts.silent_pulses:,} waveforms with no echo"
    log.info("%s: %s, %.1f s", flight.path if output == "-" else output, found, seconds)
    crs = run.extractor.projection.crs
    return EchoSummary(
        counts.pulses, counts.echoes, counts.fallbacks, left_out, crs, seconds, os.fspath(output)
    )
