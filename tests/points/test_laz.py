import lazrs
import numpy as np
import pytest

from lidartools.points.laz.chunks import compress
from lidartools.points.laz.fields import POINT


def by_lazrs(records):
    """The one chunk of a LAZ stream, which lies between the table's place and the table."""
    vlr = lazrs.LazVlr.new_for_compression(6, records.shape[1] - 30)
    stream = bytes(lazrs.compress_points(vlr, records.ravel(), False))
    return stream[8 : int.from_bytes(stream[:8], "little")]


def records_of(seed, count, channels):
    """Points whose fields stay, creep and leap, each by its own seeded mix."""
    random = np.random.default_rng(seed)

    def walk(bits):
        moves = random.random(count) < random.choice([0, 0.01, 0.5, 1], p=[0.1, 0.2, 0.3, 0.4])
        sizes = 2 ** random.integers(0, random.integers(bits) + 1, count)
        return random.integers(2**bits) + np.cumsum(moves * random.integers(-sizes, sizes + 1))

    points = np.zeros(count, POINT)
    for name in ("x", "y", "z", "intensity", "returns", "class", "angle", "source"):
        points[name] = walk(8 * POINT[name].itemsize)
    points["flags"] = 16 * np.array(channels)[walk(2) % len(channels)]
    # Pulses at a steady rate, with gaps and steps back, from up to six interleaved lines.
    gaps = random.choice([0, 1, 2, 20, 900, -3, -40], count, p=[0.3, 0.5, *[0.04] * 5])
    starts = random.uniform(-1e5, 1e6, 6)[walk(3) % 6]
    points["time"] = (starts + 1e-5 * np.cumsum(gaps)).view(np.int64)
    extra = [walk(8).astype(np.uint8) for _ in range(seed % 5)]
    return np.column_stack([points.view(np.uint8).reshape(count, -1), *extra])


@pytest.mark.parametrize("channels", [[0], [2], [1, 0], [3, 1, 2, 0]])
@pytest.mark.parametrize("count", [1, 2, 300, 49_999])
def test_chunks_are_those_of_lazrs_to_the_byte(count, channels):
    for seed in range(10):
        records = records_of(seed, count, channels)
        assert bytes(compress(records)) == by_lazrs(records)


def test_pure_noise_fits_in_the_room_that_is_allowed():
    records = np.random.default_rng(0).integers(0, 256, (20_000, 40), np.uint8)
    records[:, 15] &= 0x30
    records[:, 17] = 0
    assert bytes(compress(records)) == by_lazrs(records)
