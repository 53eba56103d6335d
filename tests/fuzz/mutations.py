"""Ways to damage a file. Most aim at its ends, where headers and tables lie."""

import struct

import numpy as np

from tests.archives import mutate_behind_checksums

EXTREMES = [
    *(struct.pack("<B", n) for n in (0, 1, 2, 3, 8, 16, 32, 127, 128, 255)),
    *(struct.pack("<H", n) for n in (0, 3, 256, 32767, 32768, 65535)),
    *(struct.pack("<i", n) for n in (0, 1, -1, 65536, 2**24, 2**31 - 1, -(2**31))),
    *(struct.pack("<q", n) for n in (0, -1, 2**32, 2**40, 2**63 - 1, -(2**63))),
    *(
        struct.pack(form, n)
        for form in ("<f", "<d")
        for n in (-1, 1e-30, 2e-4, 900, 3e38, float("inf"), float("nan"))
    ),
    *(struct.pack("<d", n) for n in (1e308, 5e-324)),
]
WORDS = [
    b",",
    b";",
    b"\n",
    b"\r",
    b'"',
    b"-",
    b"1e400",
    b"1e38",
    b"nan",
    b"inf",
    b"\0",
    b"\xff\xfe",
]


def mutate(data, random):
    """The bytes after one mutation, and a description of it."""
    size = len(data)
    where = random.choice([(0, 400), (0, 2500), (size - 400, size), (0, size), (0, size)])
    at = random.randrange(max(where[0], 0), max(min(where[1], size), 1))
    length = random.choice([1, 2, 4, 8, 48, 96, 500])
    kind = random.choice(["flip", "nudge", *["extreme"] * 4, "noise", "fill", "move", "resize"])
    if kind == "resize":
        kind = random.choice(["cut", "drop", "insert"])
    if kind == "cut":
        return data[:at], f"cut at {at}"
    if kind == "drop":
        return data[:at] + data[at + length :], f"{length} bytes dropped at {at}"
    if kind == "insert":
        word = random.choice(WORDS)
        return data[:at] + word + data[at:], f"{word!r} inserted at {at}"
    old, origin = data[at] if data else 0, random.randrange(size + 1)
    new = {
        "flip": bytes([old ^ 1 << random.randrange(8)]),
        "nudge": bytes([(old + random.choice([-2, -1, 1, 2])) % 256]),
        "extreme": random.choice(EXTREMES),
        "noise": random.randbytes(length),
        "fill": random.choice([b"\0", b"\xff"]) * length,
        "move": data[origin : origin + length],
    }[kind]
    if kind == "extreme" and random.random() < 0.7:
        at -= at % min(len(new), 4)
    return (data[:at] + new + data[at + len(new) :])[:size], f"{new[:8].hex()} ({kind}) at {at}"


def mutate_archive(data, random):
    """Plain damage would stop at an archive's checksums, and never reach its decoders."""
    generator = np.random.default_rng(random.getrandbits(64))
    return mutate_behind_checksums(data, generator), "changed behind its checksums"
