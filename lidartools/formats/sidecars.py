"""Finding a flight's sidecars: the files that lie beside its main file and share its name."""

import contextlib
import unicodedata
from pathlib import Path

from lidartools.flight import Flight

LAS_WAVEFORM_FORMATS = (4, 5, 9, 10)  # the point formats that refer to waveform packets


class PulseWavesFiles(Flight):
    """The part of the PulseWaves reader that finds files. It loads without numba."""

    @classmethod
    def files(cls, path: Path) -> tuple[Path, Path]:
        """The pulse file and the waves file, given either.

        A plain file may go with a compressed one, but a partner of its own kind is preferred.
        """
        suffix = path.suffix[1:].lower()
        order = -1 if suffix.endswith("z") else 1
        if suffix in ("wvs", "wvz"):
            return beside(path, ("pls", "plz")[::order]), path
        return path, beside(path, ("wvs", "wvz")[::order])


class LasFiles(Flight):
    """The part of the LAS reader that finds files. It loads without laspy."""

    @classmethod
    def files(cls, path: Path) -> tuple[Path, ...]:
        """The LAS or LAZ file, and any .wdp or .wdz of waveform packets beside it.

        If both are there, only the file's records say which is its own, so both are named.
        """
        suffix = path.suffix[1:].lower()
        if suffix in ("wdp", "wdz"):
            return beside(path, ("laz", "las") if suffix == "wdz" else ("las", "laz")), path
        return path, *filter(Path.exists, (beside(path, (each,)) for each in ("wdp", "wdz")))

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """False for a plain point cloud. An unreadable file is taken, so that it gets reported."""
        header = b""
        if path.is_file():
            with contextlib.suppress(OSError), path.open("rb") as file:
                header = file.read(105)  # the point format is in the low six bits of byte 104
        is_las = len(header) == 105 and header[:4] == b"LASF"
        return not is_las or header[104] & 0x3F in LAS_WAVEFORM_FORMATS


class TextFiles(Flight):
    """The part of the text reader that finds files. It loads without the parser."""

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """Never, since the text files in a survey's folder are seldom waveforms."""
        return False


def sibling(path: Path, suffix: str) -> Path:
    """The same name with another suffix, which is in capitals if the path's own suffix is."""
    return path.with_suffix("." + (suffix.upper() if path.suffix.isupper() else suffix))


def beside(path: Path, suffixes: tuple[str, ...]) -> Path:
    """The file that has the same name and the first of these suffixes that exists.

    The target of a symbolic link is searched too. If there is no such file, the result is the name
    that it would have had.
    """
    with contextlib.suppress(OSError):
        for suffix in suffixes:
            if (exact := sibling(path, suffix)).exists():
                return exact
            if (other := _spelled_otherwise(path, suffix)) is not None:
                return other
    if path.is_symlink() and path.exists():
        found = beside(path.resolve(), suffixes)
        if found.exists():
            return found
    return sibling(path, suffixes[0])


def _spelled_otherwise(path: Path, suffix: str) -> Path | None:
    """A sidecar whose name differs only in case, or in how its accents are encoded.

    Both happen to files that are copied from Windows or macOS.
    """
    stem = _folded(path.stem)
    alike = [name for name in sorted(path.parent.iterdir()) if _folded(name.stem) == stem]
    # Where a.pls and A.pls both exist they are two flights, and neither may take the other's waves.
    ambiguous = sum(name.suffix.lower() == path.suffix.lower() for name in alike) > 1
    for name in alike:
        if name.suffix[1:].lower() == suffix and (name.stem == path.stem or not ambiguous):
            return name
    return None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
