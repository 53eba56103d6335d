"""Opening a waveform file with the reader for its suffix, and finding a flight's files."""

import logging
from pathlib import Path
from typing import Any

from lidartools.errors import FileError
from lidartools.flight import Flight
from lidartools.formats import plugin
from lidartools.formats.gedi.reader import GediFlight
from lidartools.formats.sidecars import LasFiles, PulseWavesFiles, TextFiles
from lidartools.plugins import Registry
from lidartools.runtime.files import StrPath, blame
from lidartools.settings import Settings

log = logging.getLogger(__name__)

READERS = Registry(
    "reader",
    {
        **dict.fromkeys(("pls", "plz"), "lidartools.formats.pulsewaves.reader:PulseWavesFlight"),
        **dict.fromkeys(("las", "laz"), "lidartools.formats.las.reader:LasFlight"),
        **dict.fromkeys(("csv", "tsv", "txt"), "lidartools.formats.text.reader:TextFlight"),
        "lwa": "lidartools.formats.archive:ArchiveFlight",
        "h5": "lidartools.formats.gedi.reader:GediFlight",
    },
)

# The class whose `files` and `recognises` answer for each built-in suffix. A rerun that has nothing
# to do asks only these two, so none of these classes imports numba or laspy as the readers do.
_FILE_FINDERS: dict[str, type] = {
    **dict.fromkeys(("pls", "plz", "wvs", "wvz"), PulseWavesFiles),
    **dict.fromkeys(("las", "laz", "wdp", "wdz"), LasFiles),
    **dict.fromkeys(("csv", "tsv", "txt"), TextFiles),
    "lwa": Flight,
    "h5": GediFlight,
}


def open(path: StrPath, settings: Settings | None = None) -> Flight:
    """Open a flight of any readable format, given its main file or its file of waveforms.

    Raises `LidarToolsError`, naming the file and the cause, if it is missing or bad.
    """
    flight = reopen(path, settings)
    for warning in flight.header.warnings:
        flight.header.notes.append(warning)
        log.warning("%s: %s", flight.path, warning)
    return flight


def reopen(path: StrPath, settings: Settings | None = None) -> Flight:
    """As `open`, for a flight whose header's warnings have already been given."""
    given = Path(path)
    with blame(given):
        given.stat()
    if not given.is_file():
        raise FileError(given, "is a folder, not a flight" if given.is_dir() else "is not a file")
    main = main_file(given)
    if not main.exists():
        raise FileError(given, f"holds only waves, and {main.name} is not beside it")
    if _suffix(main) not in READERS:
        known = " ".join(f".{suffix}" for suffix in READERS.names())
        raise FileError(given, f"is not a kind of file that can be read ({known})")
    flight: Flight = READERS.load(_suffix(main))(main, settings or Settings())
    return flight if _suffix(main) in READERS.built_in else plugin.with_checked_blocks(flight)


def flight_files(path: StrPath, settings: Settings | None = None) -> tuple[Path, ...]:
    """Every file of the flight that `path` belongs to, the main one first. Some may be missing.

    A plugin's reader that doesn't define `files` is opened with `settings`, to ask its header.
    """
    named = tuple(map(Path, _ask(path, "files", ()) or ()))
    return named or plugin.header_files(READERS.load(_suffix(path)), Path(path), settings)


def main_file(path: StrPath) -> Path:
    """The first of `flight_files`, found without opening the flight."""
    return Path(next(iter(_ask(path, "files", ()) or ()), path))


def is_flight(path: StrPath) -> bool:
    """Whether a search of a folder should take this file as the main file of a flight."""
    path = Path(path)
    wanted = not path.name.startswith(".") and _suffix(path) in READERS and not path.is_dir()
    return wanted and bool(_ask(path, "recognises", True))


def is_text(path: StrPath) -> bool:
    """Whether this file would be read as text, whose waveforms have no positions."""
    return _FILE_FINDERS.get(_suffix(path)) is TextFiles


def is_granule(path: StrPath) -> bool:
    """Whether this file would be read as part of an orbit, whose positions are in degrees."""
    return _FILE_FINDERS.get(_suffix(path)) is GediFlight


def _ask(path: StrPath, method: str, default: Any) -> Any:
    """What the reader's `files` or `recognises` says, or `default` if a plugin doesn't say."""
    path, suffix = Path(path), _suffix(path)
    if suffix in _FILE_FINDERS or suffix not in READERS:
        return getattr(_FILE_FINDERS.get(suffix, Flight), method)(path)
    return plugin.ask(READERS.load(suffix), method, path, default)


def _suffix(path: StrPath) -> str:
    return Path(path).suffix[1:].lower()
