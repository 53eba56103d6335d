"""PulseWaves files of any layout, put together byte by byte without the product's help."""

import struct
from dataclasses import dataclass, field

import numpy as np

SPEC = b"PulseWaves_Spec"
CLOSING = struct.pack("<16sIIq64s", SPEC, 0xFFFFFFFF, 0, 0, b"")
SCALE, ORIGIN = 0.001, (500_000.0, 4_800_000.0, 0.0)


@dataclass(frozen=True)
class Part:
    """A sampling. A count with 0 bits is the fixed one."""

    outgoing: bool = False
    channel: int = 0
    duration_bits: int = 16
    scale: float = 0.5
    offset: float = 100.0
    segment_bits: int = 8
    sample_bits: int = 16
    segments: int = 0
    samples: int = 0
    bits: int = 8
    spacing: float = 1.0


@dataclass(frozen=True)
class Layout:
    """A descriptor. Each structure is `grown` by that many bytes, as in a later version."""

    parts: tuple[Part, ...] = (Part(outgoing=True, offset=0), Part())
    extra_bytes: int = 0
    unit: float = 1.0
    centre: int = 0
    grown: int = 0

    def payload(self):
        rest = bytes(64 + self.grown)
        head = (self.centre, self.extra_bytes, len(self.parts), self.unit, 0, 0)
        data = struct.pack("<IIiHHfII", 92 + self.grown, 0, *head) + rest
        for p in self.parts:
            kind = (1 if p.outgoing else 2, p.channel, 0, p.duration_bits, p.scale, p.offset)
            counts = (p.segment_bits, p.sample_bits, p.segments, p.samples, p.bits, 0, p.spacing)
            data += struct.pack("<IIBBBBffBBHIHHfI", 104 + self.grown, 0, *kind, *counts, 0) + rest
        return data

    def waves(self, random, whole_threes=False):
        """One pulse's bytes, and each segment's part, start in ns and samples."""
        data, segments = random.bytes(self.extra_bytes), []
        for part in self.parts:
            count = 2 if part.segments == 3 and not whole_threes else part.segments
            if part.segment_bits:
                count = int(random.integers(1, 5))
                data += count.to_bytes(part.segment_bits // 8, "little")
            for _ in range(count):
                start, length = 0.0, part.samples
                if part.duration_bits:
                    reach = 2 ** (min(part.duration_bits, 18) - 1)
                    duration = int(random.integers(-reach, reach))
                    data += duration.to_bytes(part.duration_bits // 8, "little", signed=True)
                    start = (duration * part.scale + part.offset) * self.unit
                if part.sample_bits:
                    length = int(random.integers(8, 90))
                    data += length.to_bytes(part.sample_bits // 8, "little")
                steps = random.normal(0, 2 ** random.uniform(-1, part.bits), length)
                samples = (40 + np.rint(steps).astype(int).cumsum()) % 2**part.bits
                size = (part.bits + 7) // 8
                data += samples.astype("<u4").view("u1").reshape(-1, 4)[:, :size].tobytes()
                segments.append((part, start, samples))
        return data, segments


def record(user, id, payload, appended=False):
    head = struct.pack("<16sIIq64s", user, id, 0, len(payload), b"a record")
    return payload + head if appended else head + payload


@dataclass
class Built:
    """A pair of files, and the truth about each pulse."""

    pls: object
    wvs: object
    first_pulse: int
    pulse_size: int
    offsets: list = field(default_factory=list)
    segments: list = field(default_factory=list)

    def patch_pulse(self, pulse, at, form, *values):
        patch(self.pls, self.first_pulse + pulse * self.pulse_size + at, form, *values)

    def check(self, blocks, numbers=None):
        """Assert that the blocks hold exactly these pulses, by default all."""
        pulses = [pulse for block in blocks for pulse in block]
        numbers = range(len(self.segments)) if numbers is None else numbers
        assert len(pulses) == len(numbers)
        for pulse, number in zip(pulses, numbers, strict=True):
            assert abs(pulse.anchor[0] - ORIGIN[0] - number) < 1e-6
            assert len(pulse.segments) == len(self.segments[number])
            for found, (part, start, samples) in zip(
                pulse.segments, self.segments[number], strict=True
            ):
                kind = found.sampling
                assert (kind.outgoing, kind.channel) == (part.outgoing, part.channel)
                assert (found.start_ns, kind.spacing_ns) == (start, part.spacing)
                assert found.samples.tolist() == samples.tolist()


def build(
    path,
    layouts=(Layout(),),
    pulses=30,
    *,
    order=None,
    owner=None,
    gap=0,
    keep=None,
    whole_threes=False,
    appended=False,
    id_bytes=0,
    extra_bytes=0,
    seed=0,
):
    """Write a flight whose pulses take the layouts in turn.

    Waves lie in `order`, each followed by `gap` bytes. Pulse p has the waves of `owner[p]`.
    `keep` drops other pulses from the pulse file alone.
    """
    random = np.random.default_rng(seed)
    made = [layouts[p % len(layouts)].waves(random, whole_threes) for p in range(pulses)]
    waves, places = bytearray(b"PulseWavesWaves".ljust(60, b"\0")), {}
    for p in range(pulses) if order is None else order:
        places[p] = len(waves)
        waves += made[p][0] + random.bytes(gap)
    owners = [p if owner is None else owner[p] for p in (range(pulses) if keep is None else keep)]

    keys = struct.pack("<12H", 1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32611)
    records = [
        record(SPEC, 200_001 + n, each.payload(), appended) for n, each in enumerate(layouts)
    ]
    records += [record(b"PulseWaves_Proj", 34735, keys, appended)]
    records += [record(b"someone else", 7, b"their bytes", appended)]
    before, after = (b"", b"".join(records)) if appended else (b"".join(records), b"")
    size, rows = 48 + id_bytes + extra_bytes, b""
    for number, p in enumerate(owners):
        unit = layouts[p % len(layouts)].unit
        ends = (1000 * number, 0, 900_000, 1000 * number, 0, 900_000 - round(149_896 * unit))
        rows += struct.pack("<qq6i", 5 * number, places[p], *ends) + random.bytes(4)
        rows += bytes([1 + p % len(layouts)]) + random.bytes(size - 45)

    header = b"PulseWavesPulse".ljust(40, b"\0") + b"built".ljust(132, b"\0")
    header += struct.pack("<BBHqq", 0, 3, 352, 352 + len(before), len(owners))
    counts = (0, -1) if appended else (len(records), 1)
    header += struct.pack("<IIIIqIi", 0, id_bytes // 2, size, 0, 0, *counts)
    header += struct.pack("<ddqq12d", 1e-6, 1000, 0, 0, *[SCALE] * 3, *ORIGIN, *[0] * 6)
    built = Built(path, path.with_suffix(".wvs"), len(header + before), size)
    built.offsets, built.segments = [places[p] for p in owners], [made[p][1] for p in owners]
    built.pls.write_bytes(header + before + rows + CLOSING + after)
    built.wvs.write_bytes(waves)
    return built


def patch(path, at, form, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(form, data, at, *values)
    path.write_bytes(data)


def cut(path, size):
    """Keep that many bytes or, if it is negative, lose that many."""
    path.write_bytes(path.read_bytes()[:size])
