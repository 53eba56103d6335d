"""The quick way through a block gives what the full checks give, or leaves the block to them."""

import numpy as np
import pytest

import lidartools
from lidartools import Settings
from lidartools.errors import FileError
from lidartools.formats.pulsewaves import reader
from lidartools.formats.pulsewaves.sound_blocks import read_if_sound
from lidartools.formats.pulsewaves.validation import PlausibilityLimits
from tests.pulsewaves_files import Layout, Part, build

COUNTED = Layout((Part(segment_bits=0, segments=1),))


def outcome(flight, start, stop):
    try:
        block = flight.read(start, stop)
    except FileError as error:
        return str(error)
    return [value.tobytes() for value in vars(block).values() if isinstance(value, np.ndarray)]


def test_every_block_of_an_undamaged_flight_takes_the_quick_way(tmp_path):
    with lidartools.open(build(tmp_path / "a.pls", [COUNTED], 600).pls) as flight:
        for start, stop in flight.ranges(250):
            files = flight.pulse_file, flight.waves_file
            raw = read_if_sound(*files, PlausibilityLimits(), start, stop)
            assert raw.number.tolist() == list(range(start, stop))


@pytest.mark.parametrize("salvage", [False, True])
@pytest.mark.parametrize("suffix", [".pls", ".wvs"])
def test_damage_ends_the_same_with_or_without_the_quick_way(tmp_path, monkeypatch, suffix, salvage):
    main, rng = build(tmp_path / "a.pls", [COUNTED], 40).pls, np.random.default_rng(0)
    path, losses = main.with_suffix(suffix), 0
    sound = path.read_bytes()
    with lidartools.open(main, Settings(salvage=salvage)) as flight:
        for _ in range(300):
            damaged = bytearray(sound)
            damaged[rng.integers(len(sound))] = rng.choice([0, 1, 127, 255])
            path.write_bytes(damaged)
            quick = [outcome(flight, *each) for each in flight.ranges(20)]
            with monkeypatch.context() as patched:
                patched.setattr(reader, "read_if_sound", lambda *arguments: None)
                assert quick == [outcome(flight, *each) for each in flight.ranges(20)]
            losses += any(isinstance(each, str) or len(each[0]) < 20 * 8 for each in quick)
    assert losses > 5
