import hashlib
import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lidartools
from tests.pulsewaves_files import Layout, Part, build, cut, patch
from tests.pulsezip import pack

PLAIN = "extra_bytes geolas las13 lvis optech riegl_forest riegl_open riegl_q1560 spec_example"
PACKED = "extra_bytes geolas riegl_forest riegl_open_x22 spec_example"
THREE = Layout((Part(outgoing=True), Part(segment_bits=0, segments=3, sample_bits=8)))
FIXED = Part(duration_bits=0, segment_bits=0, sample_bits=0, segments=1, samples=40)

parts = st.builds(
    Part,
    outgoing=st.booleans(),
    channel=st.integers(0, 3),
    duration_bits=st.sampled_from([0, 8, 16, 32]),
    scale=st.sampled_from([0.25, 0.5]),
    segment_bits=st.sampled_from([0, 8, 16]),
    sample_bits=st.sampled_from([0, 8, 16]),
    segments=st.integers(0, 4),
    samples=st.integers(1, 70),
    bits=st.sampled_from([8, 8, 12, 16]),
    spacing=st.sampled_from([0.5, 0.8, 2.0]),
)
layouts = st.builds(
    Layout,
    parts=st.lists(parts, min_size=1, max_size=3).map(tuple),
    extra_bytes=st.integers(1, 5),
    unit=st.sampled_from([0.5, 1.0, 2.0]),
    grown=st.sampled_from([0, 12]),
)


@pytest.mark.parametrize(
    "name", [f"{n}.pls" for n in PLAIN.split()] + [f"packed/{n}.plz" for n in PACKED.split()]
)
def test_real_flights_read_as_the_reference_library_reads_them(shared, name):
    expected = json.loads((shared / "flights/expected.json").read_text())[name]
    with lidartools.open(shared / "flights" / name) as flight:
        blocks = [flight.read_as_described(*pulses) for pulses in flight.ranges(7001)]
        block = lidartools.Waveforms.concatenate(blocks)
        header, table = flight.pulse_file.header, flight.descriptors.table
        unit_ns = table["unit_ns"].max()
        assert not flight.header.notes
    outgoing = np.array([s.outgoing for s in block.samplings])[block.sampling]
    assert len(block) == expected["pulses"]
    assert outgoing.sum() == expected["outgoing_segments"]
    assert (~outgoing).sum() == expected["returning_segments"]
    assert hashlib.sha256(block.samples.astype("<u2")).hexdigest() == expected["samples_sha256"]
    last, truth = block[-1], expected["last_pulse"]
    assert last.gps_time == truth["time"] * header["time_scale"] + header["time_offset"]
    assert last.anchor == pytest.approx(truth["anchor"], abs=1e-6)
    assert last.step * unit_ns == pytest.approx(truth["step"], abs=1e-7)
    assert [s.start_ns / unit_ns for s in last.segments] == pytest.approx(truth["starts"], abs=1e-3)


@given(
    st.lists(layouts, min_size=1, max_size=3),
    st.booleans(),
    st.sampled_from([0, 2, 4]),
    st.integers(0, 3),
    st.integers(1, 12),
)
def test_any_layout_reads_plain_and_packed(tmp_path_factory, kinds, appended, ids, extra, size):
    folder = tmp_path_factory.mktemp("layout")
    built = build(folder / "a.pls", kinds, 11, appended=appended, id_bytes=ids, extra_bytes=extra)
    for path in (built.pls, pack(built.pls, folder / "b.plz", per_chunk=4)):
        with lidartools.open(path) as flight:
            built.check(flight.blocks(size))
            assert flight.header.georeferencing.keys


def test_samples_of_three_bytes_are_read(tmp_path):
    built = build(tmp_path / "a.pls", [Layout((Part(bits=24),))])
    built.check(lidartools.open(built.pls).blocks())


def test_times_are_in_nanoseconds_whatever_the_unit(tmp_path):
    pulse = next(iter(lidartools.open(build(tmp_path / "a.pls", [Layout(unit=2, centre=7)]).pls)))
    assert pulse.step == pytest.approx([0, 0, -0.149896])
    assert pulse.anchor_ns == 14


def test_an_unknown_optical_centre_is_nan(tmp_path):
    built = build(tmp_path / "a.pls", [Layout(centre=0x8FFFFFFF - 2**32)])
    assert np.isnan(lidartools.open(built.pls).read(0, 30).anchor_ns).all()


def test_equal_samplings_of_different_descriptors_are_one(tmp_path):
    kinds = [Layout((Part(),)), Layout((Part(sample_bits=8, scale=0.25), Part(channel=1)))]
    samplings = lidartools.open(build(tmp_path / "a.pls", kinds).pls).header.samplings
    assert [sampling.channel for sampling in samplings] == [0, 1]


SHUFFLED = np.random.default_rng(0).permutation(400).tolist()
ARRANGEMENTS = {
    "in order": {},
    "backwards": {"order": range(399, -1, -1)},
    "shuffled": {"order": SHUFFLED},
    "shared": {"owner": [p - p % 3 for p in range(400)]},
    "all shared": {"owner": [1] * 400},
    "padded": {"gap": 3},
    "far apart": {"gap": 9000},
    "thinned": {"keep": [p for p in range(400) if p % 13 not in (3, 7, 8)]},
}


@pytest.mark.parametrize("whole_threes", [False, True])
@pytest.mark.parametrize("arrangement", sorted(ARRANGEMENTS.keys() - {"far apart", "all shared"}))
def test_three_means_two_or_three_as_the_distances_show(tmp_path, arrangement, whole_threes):
    options = ARRANGEMENTS[arrangement]
    built = build(tmp_path / "a.pls", [Layout(), THREE], 400, whole_threes=whole_threes, **options)
    for size in (7, 400):
        built.check(lidartools.open(built.pls).blocks(size))


@pytest.mark.parametrize("whole_threes", [False, True])
def test_the_end_of_the_file_tells_three_from_two(tmp_path, whole_threes):
    built = build(tmp_path / "a.pls", [THREE], 1, whole_threes=whole_threes)
    built.check(lidartools.open(built.pls).blocks())


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_waves_may_lie_anywhere_in_their_file(tmp_path, arrangement):
    built = build(tmp_path / "a.pls", pulses=400, **ARRANGEMENTS[arrangement])
    for size in (7, 400):
        built.check(lidartools.open(built.pls).blocks(size))


def test_waves_beyond_four_gigabytes_cost_no_memory(tmp_path):
    built = build(tmp_path / "a.pls")
    waves = built.wvs.read_bytes()
    with built.wvs.open("r+b") as file:
        file.seek(5 << 30)
        file.write(waves)
    for p in range(1, 30, 2):
        built.patch_pulse(p, 8, "<q", (5 << 30) + built.offsets[p])
    flight = lidartools.open(built.pls)
    tracemalloc.start()
    built.check(flight.blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    built.wvs.unlink()
    assert peak < 1e6


def test_a_rare_long_pulse_is_read_whole(tmp_path):
    long = Layout((Part(segment_bits=0, sample_bits=0, segments=2, samples=60_000),))
    built = build(tmp_path / "a.pls", [Layout()] * 70 + [long] + [Layout()] * 180, 500)
    built.check(lidartools.open(built.pls).blocks())


def test_long_waveforms_come_in_smaller_blocks(tmp_path):
    long = Layout((Part(segment_bits=0, sample_bits=0, segments=1, samples=8000),))
    assert lidartools.open(build(tmp_path / "a.pls", [long], 2).pls).block_pulses == 1024


def test_a_file_may_end_with_its_last_pulse(tmp_path):
    built = build(tmp_path / "a.pls", [Layout((FIXED,))])
    cut(built.pls, -96)
    patch(built.pls, 220, "<i", 0)
    flight = lidartools.open(built.pls)
    built.check(flight.blocks())
    assert not flight.header.notes


def test_a_flight_may_have_no_pulses(tmp_path):
    built = build(tmp_path / "a.pls", pulses=0)
    for path in (built.pls, pack(built.pls, tmp_path / "b.plz")):
        flight = lidartools.open(path)
        assert len(flight) == len(flight.sample()) == 0


def test_threads_may_read_at_once(tmp_path):
    built = build(tmp_path / "a.pls", pulses=400)
    flight = lidartools.open(pack(built.pls, tmp_path / "b.plz", per_chunk=90))
    with ThreadPoolExecutor(4) as pool:
        built.check(pool.map(lambda each: flight.read(*each), flight.ranges(16)))
