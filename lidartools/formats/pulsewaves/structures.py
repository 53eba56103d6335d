"""The binary structures of PulseWaves 0.3 as NumPy dtypes, and the format's constants."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes

Table = NDArray[Any]  # an array with a structured dtype
Row = Any  # one item of such an array

# These limits are ours, not the format's. They are far above what real files need, and keep a
# damaged count from exhausting memory. Sizes in bytes are those after decompression.
MAX_RECORDS = 10_000  # variable-length records in a file
MAX_RECORD_BYTES = 1 << 24  # in a record that we interpret; other records are never loaded
MAX_SAMPLINGS = 256  # in a descriptor
MAX_SEGMENTS = 4096  # in a pulse
MAX_SEGMENT_SAMPLES = 65_535  # the most that a 16-bit count can give
MAX_PULSE_BYTES = 1 << 20  # in one pulse's waves
MAX_CHUNK_BYTES = 1 << 27  # in one chunk of a .plz
MAX_CHUNKS = 1 << 20  # in a .plz

PULSE_SIGNATURE = b"PulseWavesPulse"
WAVES_SIGNATURE = b"PulseWavesWaves"
# A variable-length record is identified by a user and an id. The format defines these two users.
SPEC = b"PulseWaves_Spec"
PROJECTION = b"PulseWaves_Proj"
DEFINED_USERS = (SPEC, PROJECTION)

# Record ids. The id of scanner, descriptor or lookup table number n is its base plus n.
COMPRESSION_ID = 5
SCANNER_BASE = 100_000
DESCRIPTOR_BASE = 200_000
TABLE_BASE = 300_000
CLOSING_ID = 0xFFFFFFFF  # the empty record that separates the pulses from any appended records
WKT_ID = 2112
GEOTIFF_IDS = {"keys": 34735, "doubles": 34736, "text": 34737}

OUTGOING, RETURNING = 1, 2  # the types of sampling
UNKNOWN_CENTRE = 0x8FFFFFFF - (1 << 32)  # marks an unknown distance from optical centre to anchor
TARGET_UNITS = 1000  # a pulse's target lies this many of its descriptor's units past its anchor
INTENSITY_TABLE = 1  # the `meaning` of a lookup table from counts to intensity
FLOAT_ENTRIES = 8  # the `type` of a lookup table of 32-bit floats
NO_VALUE = -2e37  # what RIEGL's lookup tables hold for a count that has no intensity
# The fields that `SCANNER` has in common with `waveforms.Scanner`, apart from its texts.
SCANNER_NUMBERS = ("wavelength_nm", "pulse_fwhm_ns", "divergence_mrad", "beam_diameter_mm")


def _structure(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()))


HEADER = _structure(
    signature="S16",
    global_parameters="<u4",
    source_id="<u4",
    guid="V16",
    system="S64",
    software="S64",
    day="<u2",
    year="<u2",
    major="u1",
    minor="u1",
    header_size="<u2",
    pulse_offset="<i8",
    pulses="<i8",
    pulse_format="<u4",
    attributes="<u4",
    pulse_size="<u4",
    compression="<u4",
    reserved="<i8",
    records="<u4",
    appended="<i4",
    time_scale="<f8",
    time_offset="<f8",
    time_range="(2,)<i8",
    scale="(3,)<f8",
    offset="(3,)<f8",
    bounds="(3,2)<f8",
)
RECORD_HEAD = _structure(user="S16", id="<u4", reserved="<u4", length="<i8", description="S64")
# `offset` is where the pulse's waves start in the waves file. `first` and `last` are the rounded
# places of its first and last returning samples. They may be wrong, so geometry never uses them.
PULSE = _structure(
    time="<i8",
    offset="<i8",
    anchor="(3,)<i4",
    target="(3,)<i4",
    first="<i2",
    last="<i2",
    descriptor="u1",
    flags="u1",
    intensity="u1",
    classification="u1",
)
WAVES_HEADER = _structure(signature="S16", compression="<u4", reserved="V40")

# Each structure below starts with its own size. In a file it is followed by any fields that later
# versions of the format add, and then by a text description. A descriptor is one COMPOSITION and
# its SAMPLINGs. A record of lookup tables is a TABLES_HEAD, then each TABLE_HEAD with its entries.
DESCRIPTION_BYTES = 64
SCANNER = _structure(
    size="<u4",
    reserved="<u4",
    instrument="S64",
    serial="S64",
    wavelength_nm="<f4",
    pulse_fwhm_ns="<f4",
    scan_pattern="<u4",
    mirror_facets="<u4",
    scan_frequency="<f4",
    angles="(2,)<f4",
    pulse_rate_khz="<f4",
    beam_diameter_mm="<f4",
    divergence_mrad="<f4",
    ranges="(2,)<f4",
)
COMPOSITION = _structure(
    size="<u4",
    reserved="<u4",
    centre_to_anchor="<i4",
    extra_bytes="<u2",
    samplings="<u2",
    unit_ns="<f4",
    compression="<u4",
    scanner="<u4",
)
SAMPLING = _structure(
    size="<u4",
    reserved="<u4",
    type="u1",
    channel="u1",
    unused="u1",
    duration_bits="u1",
    duration_scale="<f4",
    duration_offset="<f4",
    segment_count_bits="u1",
    sample_count_bits="u1",
    segments="<u2",
    samples="<u4",
    sample_bits="<u2",
    table="<u2",
    spacing_ns="<f4",
    compression="<u4",
)
TABLES_HEAD = _structure(size="<u4", reserved="<u4", tables="<u4")
TABLE_HEAD = _structure(
    size="<u4",
    reserved="<u4",
    entries="<u4",
    meaning="<u2",
    type="u1",
    options="u1",
    compression="<u4",
)


def unpack(structure: np.dtype[np.void], data: bytes, at: int = 0) -> Row:
    """A copy of the structure at that byte. Raises ValueError if the data ends first."""
    if at + structure.itemsize > len(data):
        raise ValueError("is cut short")
    return np.frombuffer(data, structure, 1, at).copy()[0]


def unpack_sized(structure: np.dtype[np.void], data: bytes, at: int = 0) -> tuple[Row, int]:
    """Read a structure that starts with its own size. Also returns where the next one starts."""
    row = unpack(structure, data, at)
    if not structure.itemsize <= int(row["size"]) <= len(data) - at:
        raise ValueError(f"has a part whose size is given as {row['size']} bytes")
    return row, at + int(row["size"])


def pack(structure: np.dtype[np.void], **fields: Any) -> bytes:
    """A structure's bytes, with 0 in the fields not given."""
    row = np.zeros((), structure)
    for name, value in fields.items():
        row[name] = value
    return row.tobytes()


def pack_sized(structure: np.dtype[np.void], **fields: Any) -> bytes:
    """The bytes of a structure that starts with its own size and ends with a blank description."""
    size = structure.itemsize + DESCRIPTION_BYTES
    return pack(structure, size=size, **fields).ljust(size, b"\0")


def text_of(field: bytes) -> str:
    """The text in a zero-padded field, with anything unprintable replaced."""
    text = field.partition(b"\0")[0].decode(errors="replace")
    return "".join(c if c.isprintable() else " " for c in text).strip()


def pulse_fields(records: Bytes) -> Table:
    """The standard fields of pulse records, which are given as one row of bytes each."""
    return np.frombuffer(np.ascontiguousarray(records[:, : PULSE.itemsize]), PULSE)


PLAIN_WAVES_HEADER = pack(WAVES_HEADER, signature=WAVES_SIGNATURE)
