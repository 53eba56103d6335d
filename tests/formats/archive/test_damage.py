import contextlib
import re

import numpy as np
import pytest

import lidartools
from lidartools import LidarToolsError, Settings
from lidartools.formats.archive import unpack
from tests import archives
from tests.pulsewaves_files import build

SALVAGE = Settings(salvage=True)


@pytest.fixture
def packed(tmp_path, small_chunks):
    """A flight of 30 pulses, its archive of four chunks, and the archive's bytes."""
    built = build(tmp_path / "in.pls")
    path = lidartools.compress(built.pls, tmp_path / "a.lwa").path
    return built, path, path.read_bytes()


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]


def chunk_start(data, index):
    return [frame[4] for frame in archives.split(data) if frame[0] == b"PULS"][index]


def test_the_container_is_as_the_specification_says(packed):
    assert archives.join(archives.split(packed[2])) == packed[2]


def test_a_change_anywhere_is_found_and_leaves_no_output(packed, tmp_path):
    _, path, data = packed
    for at in [*range(50), *range(50, len(data), 131), *range(len(data) - 20, len(data))]:
        path.write_bytes(flipped(data, at))
        with pytest.raises(LidarToolsError, match=r"a\.lwa"):
            lidartools.convert(path, tmp_path / "out/back.pls", Settings(threads=1))
    assert not list(tmp_path.glob("out/*"))


def test_damage_is_located_and_other_chunks_are_read_without_meeting_it(packed):
    built, path, data = packed
    path.write_bytes(flipped(data, at := chunk_start(data, 1) + 100))
    with lidartools.open(path) as flight:
        built.check([flight.read(17, 18)], [17])
        with pytest.raises(LidarToolsError, match=r"pulses 8 to 15.*--salvage") as caught:
            flight.read(0, 30)
    low, high = re.search(r"bytes ([\d,]+) to ([\d,]+)", str(caught.value)).groups()
    assert int(low.replace(",", "")) <= at <= int(high.replace(",", ""))


HARMS = {
    "a chunk": (lambda d: flipped(d, chunk_start(d, 1) + 100), range(8, 16)),
    "a chunk's head, and the index": (lambda d: flipped(d, chunk_start(d, 0) + 9)[:-3], range(8)),
    "bytes missing": (lambda d: d[: (at := chunk_start(d, 2) + 50)] + d[at + 99 :], range(16, 24)),
    "bytes added": (lambda d: d[: (at := chunk_start(d, 2))] + b"more" + d[at:], ()),
    "cut short": (lambda d: d[: chunk_start(d, 2) + 50], range(16, 30)),
    "the index": (lambda d: flipped(d, len(d) - 40), ()),
    "the start": (lambda d: bytes(100) + d[100:], ()),
}


@pytest.mark.parametrize("harm", HARMS)
def test_salvage_keeps_every_sound_chunk(packed, tmp_path, harm, caplog):
    (built, path, data), (change, lost) = packed, HARMS[harm]
    path.write_bytes(change(data))
    with pytest.raises(LidarToolsError):
        lidartools.convert(path, tmp_path / "back.pls")
    kept = [pulse for pulse in range(30) if pulse not in lost]
    with lidartools.open(path, SALVAGE) as flight:
        built.check(flight.blocks(), kept)
        assert unpack(flight, tmp_path / "back.pls") == len(kept)
    assert "damaged" in caplog.text
    with lidartools.open(tmp_path / "back.pls") as flight:
        built.check(flight.blocks(), kept)


def test_salvage_of_a_sound_archive_is_byte_for_byte(packed, tmp_path):
    built, path, _ = packed
    with lidartools.open(path, SALVAGE) as flight:
        unpack(flight, tmp_path / "back.pls")
    assert (tmp_path / "back.pls").read_bytes() == built.pls.read_bytes()


@pytest.mark.parametrize("settings", [Settings(), SALVAGE])
def test_a_newer_version_is_refused_with_that_reason(packed, settings):
    _, path, data = packed
    path.write_bytes(data[:8] + b"\2" + data[9:])
    with pytest.raises(LidarToolsError, match=r"version 2, newer.*upgrade"):
        lidartools.open(path, settings)


@pytest.mark.parametrize("settings", [Settings(), SALVAGE])
@pytest.mark.parametrize("size", [0, 5, 12, 40, 300])
def test_a_stump_is_refused(packed, settings, size):
    _, path, data = packed
    path.write_bytes(data[:size])
    with pytest.raises(LidarToolsError, match=r"a\.lwa"):
        lidartools.open(path, settings)


@pytest.mark.parametrize("codec", archives.CODECS)
def test_damage_behind_the_checksums_gives_an_error_and_never_a_crash(tmp_path, codec):
    data, random = (archives.DATA / f"{codec}.lwa").read_bytes(), np.random.default_rng(0)
    path, survived = tmp_path / "a.lwa", 0
    for _ in range(60):
        path.write_bytes(archives.mutate_behind_checksums(data, random))
        with contextlib.suppress(LidarToolsError), lidartools.open(path) as flight:
            flight.read(0, len(flight))
            unpack(flight, tmp_path / "back.pls", threads=1)
            survived += 1
    assert survived < 45
