from dataclasses import replace

import numpy as np
import pytest

from lidartools.errors import FileError
from lidartools.formats.text.reader import TextFlight
from lidartools.formats.text.writer import rows_of, write_text
from lidartools.settings import Settings
from lidartools.waveforms import Sampling, Waveforms
from tests.flights import make_block


def flight_of(tmp_path, text, **settings):
    (tmp_path / "waves.csv").write_text(text)
    return TextFlight(tmp_path / "waves.csv", Settings(**{"spacing": 0.5, **settings}))


def segments(flight):
    return [[(s.start_ns, s.samples.tolist()) for s in pulse.segments] for pulse in flight]


def test_a_gap_parts_two_segments(tmp_path):
    flight = flight_of(tmp_path, "5,6,0,0,-7.5,0\n0,0,0\n,8,,9\n", missing=0)
    assert segments(flight) == [[(0, [5, 6]), (2, [-7.5])], [], [(0.5, [8]), (1.5, [9])]]
    assert flight.header.samplings[0].bits == 0 and not flight.header.positioned


def test_guesses_at_spacing_and_padding_are_said(tmp_path, caplog):
    flight = flight_of(tmp_path, "200,210,400,205,0,0\n201,300,204,0,0,0\n", spacing=None)
    assert flight.header.samplings[0].spacing_ns == 1
    assert "--spacing" in caplog.text and "--missing 0" in caplog.text


def test_a_baseline_of_zero_is_not_taken_for_padding(tmp_path, caplog):
    flight_of(tmp_path, "0,1,9,40,8,0,0\n0,0,2,30,1,0,0\n")
    assert not caplog.text


def test_damaged_rows_are_refused_or_salvaged(tmp_path):
    with pytest.raises(FileError, match="line 2, column 3"):
        segments(flight_of(tmp_path, "5,6,7\n5,6,x\n5,6,7\n"))
    with pytest.raises(FileError, match="cut short"):
        flight_of(tmp_path, "5,6,7\n5,6,7\n5,6")
    flight = flight_of(tmp_path, "5,6,7\n5,6,x\n5,6,7\n5,6", salvage=True)
    assert [pulse.number for pulse in flight] == [0, 2] and flight.header.lost_pulses == 1


@pytest.mark.parametrize("text", ["pulse,x,y,z\n0,5,6,7\n", "5\n90\n7\n"])
def test_other_tables_are_not_taken_for_waveforms(tmp_path, text):
    with pytest.raises(FileError, match="one waveform a row"):
        flight_of(tmp_path, text)


def write(path, blocks):
    write_text(path, (rows_of(block, path) for block in blocks))


def test_written_rows_read_back_with_their_gaps_and_numbers(tmp_path):
    flight = flight_of(tmp_path, "5,0.1,,,-7.25e-9\nnan\n3,4,9,1\n")
    write(tmp_path / "copy.tsv", flight.blocks(2))
    assert segments(TextFlight(tmp_path / "copy.tsv", Settings(spacing=0.5))) == segments(flight)


def test_only_returning_samples_of_one_channel_are_written(tmp_path, caplog):
    block = make_block(pulses=1)
    write(tmp_path / "one.csv", [block])
    written = np.loadtxt(tmp_path / "one.csv", delimiter=",")
    np.testing.assert_array_equal(written, block[0].returning[0].samples)
    two_channels = replace(block, samplings=(Sampling(channel=0), Sampling(channel=1)))
    write(tmp_path / "two.csv", [two_channels])
    assert (tmp_path / "two.csv").read_text() == (tmp_path / "one.csv").read_text()
    assert "left out" in caplog.text


def test_samples_are_written_as_numpy_spells_them(tmp_path):
    random = np.random.default_rng(0)
    any_size = random.choice([-1, 1], 50_000) * 10 ** random.uniform(-6, 8, 50_000)
    powers = np.array([*2.0 ** np.arange(-30, 40), *10.0 ** np.arange(-9, 20)], np.float32)
    edges = [0, -0.0, 1e-45, *powers, *np.nextafter(powers, 0), *np.nextafter(powers, np.inf)]
    ties = random.integers(0, 2**24, 20_000) / 2.0 ** random.integers(1, 12, 20_000)
    samples = np.concatenate([any_size, any_size.round(2), edges, ties]).astype(np.float32)
    whole = np.array([0, -0.0, 9, 10, -255, 65535, 2**29], np.float32)
    block = replace(
        flight_of(tmp_path, "1,2,3\n4,5,6\n").read(0, 2),
        samples=np.append(samples, whole),
        sample_offsets=np.cumsum([0, len(samples), len(whole)]),
    )
    write(tmp_path / "a.csv", [block])
    first, second = (tmp_path / "a.csv").read_text().splitlines()
    assert first.split(",") == list(map(str, samples))
    assert second == "0,0,9,10,-255,65535,536870912"


def test_segments_go_in_order_of_time_and_the_earlier_wins_an_overlap(tmp_path):
    block = flight_of(tmp_path, "1,2,,3,4,5,6,,7,,8,9\n").read(0, 1)
    write(tmp_path / "a.csv", [replace(block, start_ns=np.array([13.1, 10, 10.5, 11.5]))])
    assert (tmp_path / "a.csv").read_text() == "3,4,5,6,9,,1,2\n"
    with pytest.raises(FileError, match="pulse 0: its segments are over 1,000,000 samples apart"):
        write(tmp_path / "a.csv", [replace(block, start_ns=np.array([0, 1, 2, 1e300]))])


def test_neon_has_500_waveforms_and_eight_with_a_gap(shared):
    path = shared / "neon" / "returning.csv"
    block = Waveforms.concatenate(list(TextFlight(path, Settings(spacing=1, missing=0)).blocks(77)))
    table = np.loadtxt(path, delimiter=",")
    assert len(block) == 500 and (np.diff(block.segment_offsets) > 1).sum() == 8
    np.testing.assert_array_equal(block.samples, table[table != 0])
