"""Archives for tests, taken apart as the specification says and without the product's help.

`python -m tests.archives FOLDER` writes the small archives that tests/data keeps.
"""

import struct
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"
CODECS = ("lossless", "wavelet", "compressive", "fri")


def split(data):
    """Each frame but the index, as [kind, first, pulses, payload, where its head starts]."""
    frames, at = [], 12
    while data[at + 4 : at + 8] != b"INDX":
        kind, first, pulses, length = struct.unpack_from("<4sqII", data, at + 4)
        frames.append([kind, first, pulses, data[at + 32 : at + 32 + length], at])
        at += 32 + length
    return frames


def join(frames):
    """An archive of these frames, with every checksum right."""

    def head(kind, first, pulses, payload):
        fields = b"\xabLWA" + struct.pack(
            "<4sqIII", kind, first, pulses, len(payload), zlib.crc32(payload)
        )
        return fields + struct.pack("<I", zlib.crc32(fields))

    signature = b"\x89LWA\r\n\x1a\n"
    body = signature + struct.pack("<I", 1) + b"".join(head(*f[:4]) + f[3] for f in frames)
    index = b"".join(head(*frame[:4]) for frame in frames)
    return body + head(b"INDX", 0, 0, index) + index + struct.pack("<q", len(body)) + signature


def mutate_behind_checksums(data, random):
    """Change a frame at random and mend the checksums, so that the decoders meet the damage."""
    import zstandard

    frames = split(data)
    chunks = [frame for frame in frames if frame[0] == b"PULS"]
    among = chunks if chunks and random.random() < 0.75 else frames
    frame = among[random.integers(len(among))]
    if random.random() < 0.05:
        frame[random.integers(1, 3)] = int(random.choice([0, 1, 39, 41, 16384, 2**31]))
    elif frame[0] == b"OUTL":
        packed = frame[3][frame[3].index(b"\x28\xb5\x2f\xfd") :]
        packed = zstandard.compress(_mutated(zstandard.decompress(packed), random))
        frame[3] = bytes([len(packed) & 127 | 128, len(packed) >> 7]) + packed
    else:
        frame[3] = _mutated(frame[3], random)
    return join(frames)


def _mutated(payload, random):
    changed = bytearray(payload)
    for _ in range(random.integers(1, 3)):
        # Most of the structure is near the start.
        at, how = int(len(changed) * random.random() ** 2), random.random()
        if how < 0.5 and changed:
            changed[at] ^= 1 << random.integers(8)
        elif how < 0.9:
            changed[at : at + 1] = bytes([random.choice([0, 1, 2, 126, 127, 128, 255])])
        else:
            changed[at : at + random.integers(9)] = b"\xff" * random.integers(10)
    return bytes(changed)


def kept_block(pulses):
    """What the kept archives were made from. It has clipped echoes, and one very long record."""
    from lidartools.simulation.receiver import Receiver
    from tests.flights import make_block

    random = np.random.default_rng(1)
    z = np.c_[random.uniform(104, 110, pulses), np.full(pulses, 100.0)]
    z[7, 0] = 420
    amplitude = random.uniform(20, 270, (pulses, 2))
    return make_block(
        z, amplitude, pulses=pulses, receiver=Receiver(sigma_ns=2.5, noise=0.7, margin_ns=40)
    )


if __name__ == "__main__":
    import lidartools
    from lidartools.formats.pulsewaves import write_pulsewaves

    with tempfile.TemporaryDirectory() as folder:
        for codec in CODECS:
            # The lossless one has more segments than one batch.
            write_pulsewaves(f"{folder}/kept.pls", [kept_block(230 if codec == "lossless" else 40)])
            print(
                lidartools.compress(f"{folder}/kept.pls", f"{sys.argv[1]}/{codec}.lwa", codec=codec)
            )
