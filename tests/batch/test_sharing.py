"""Short flights run side by side, and give what they would give one at a time."""

import dataclasses
import resource
import shutil
import signal
import threading

import numpy as np
import pytest

from lidartools import Settings, rasterize
from lidartools.batch import flight_run, sharing
from lidartools.batch.flight_run import FlightRun
from lidartools.errors import FileError
from tests.batch.test_shared_pulses import make_tiles
from tests.binning import contents, debris, make_scatter, pixels_of
from tests.flights import WEST, make_flight
from tests.processes import paused


@pytest.fixture
def lines(tmp_path):
    """Each is one block, and is warned of for having no coordinate system."""
    return [make_scatter(tmp_path / f"{i}.pls", 60, seed=i, crs=None) for i in range(9)]


def before_each(monkeypatch, owner, name, action):
    step = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (action(*a), step(*a, **k))[1])


def outcome(inputs, out, caplog, **options):
    """All that a user can see of a run, apart from its times."""
    caplog.clear()
    shutil.rmtree(out, ignore_errors=True)
    report = rasterize(inputs, out, Settings(**options))
    inputs = [dataclasses.replace(each, timings=sorted(each.timings)) for each in report.inputs]
    assert not debris(out)
    return contents(out), inputs, report.rasters_written, caplog.messages


@pytest.mark.parametrize("mosaic", ["m", None])
@pytest.mark.parametrize("step", [(FlightRun, "prepare"), (flight_run, "bin_block")])
def test_four_threads_work_on_four_flights_at_once(step, mosaic, lines, out, monkeypatch):
    # A campaign's first flight runs alone, since it starts the workers.
    turns, barrier = iter(range(-(not mosaic), 9)), threading.Barrier(4, timeout=60)
    before_each(monkeypatch, *step, lambda *_: 0 <= next(turns) < 4 and barrier.wait())
    assert not rasterize(lines, out, Settings(mosaic=mosaic, threads=4)).failed


@pytest.mark.parametrize("mosaic", ["m", None])
def test_long_flights_run_one_at_a_time(mosaic, lines, out, monkeypatch):
    monkeypatch.setattr(sharing, "_BYTES_PER_WORKER", 100)
    threads = set()
    before_each(monkeypatch, FlightRun, "bin_echoes", lambda *_: threads.add(threading.get_ident()))
    rasterize(lines, out, Settings(mosaic=mosaic, threads=4))
    assert threads == {threading.get_ident()}


def test_flights_side_by_side_share_the_memory(lines, out, monkeypatch):
    allowed = []
    before_each(
        monkeypatch, FlightRun, "prepare", lambda r, *_: allowed.append(r.job.settings.memory)
    )
    rasterize(lines, out, Settings(threads=3, memory=4000))
    assert allowed == [4000] + 8 * [1000]


@pytest.mark.parametrize("mosaic", ["m", None])
def test_many_threads_keep_within_the_limit_on_open_files(mosaic, tmp_path, out):
    lines = [make_flight(tmp_path / f"{i}.pls") for i in range(60)]
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (100, limits[1]))
    try:
        assert not rasterize(lines, out, Settings(mosaic=mosaic, threads=64)).failed
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("how", [{}, {"mosaic": "m"}, {"mosaic": "m", "salvage": True}])
@pytest.mark.parametrize("fault", [None, "header", "stray pulse"])
def test_rasters_reports_and_messages_are_those_of_one_thread(fault, how, lines, out, caplog):
    # The warning for a flight without echoes comes only as it is mapped.
    make_flight(lines[5], amplitude=0, crs=None)
    for path in lines[2], lines[6]:
        if fault == "header":
            path.write_bytes(b"broken")
        elif fault:
            make_flight(path, x=WEST + np.r_[np.zeros(39), 2e5], crs=None)
    options = {**how, "block_size": 16, "products": "elevation:all:mean,p50"}
    expected = outcome(lines, out, caplog, threads=1, **options)
    assert outcome(lines, out, caplog, threads=8, **options) == expected
    assert len(expected[3]) >= 9


def test_terrain_and_cover_are_those_of_one_thread(tmp_path, out, caplog):
    lines = [make_scatter(tmp_path / f"{i}.pls", seed=i) for i in range(4)]
    options = {"mosaic": "m", "products": ["forest", "height:first:max"], "resolution": 5}
    expected = outcome(lines, out, caplog, threads=1, **options)
    assert outcome(lines, out, caplog, threads=4, **options) == expected and expected[0]


def test_a_tile_that_fails_late_leaves_its_shared_pulses_to_the_next(tmp_path, out, monkeypatch):
    tiles, ahead, bin_echoes = make_tiles(tmp_path), threading.Event(), FlightRun.bin_echoes
    settings = Settings(mosaic="m", salvage=True, threads=8, products="echo:all:count")
    (expected,) = rasterize(tiles[1:], tmp_path / "rest", settings).outputs

    def failing(run, *arguments):
        bin_echoes(run, *arguments)
        if run.path == tiles[1]:
            ahead.set()
        if run.path == tiles[0]:
            assert ahead.wait(60)
            raise FileError(run.path, "is damaged")

    monkeypatch.setattr(FlightRun, "bin_echoes", failing)
    report = rasterize(tiles, out, settings)
    assert [each.error for each in report.inputs] == [f"{tiles[0]}: is damaged", None, None]
    assert [each.counts["pulses_repeated"] for each in report.inputs] == [0, 0, 3]
    np.testing.assert_array_equal(pixels_of(report.outputs[0]), pixels_of(expected))


@pytest.mark.parametrize("flags", [["--mosaic", "m"], []])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_every_flight_and_leaves_nothing(number, flags, lines, out):
    # Only a flight that has others beside it is paused, and then until it is told to stop.
    prelude = """
import threading
from lidartools.batch.flight_run import FlightRun
from lidartools.runtime import lanes
def hold(*arguments, step=FlightRun.bin_echoes):
    step(*arguments)
    if lanes.in_a_lane():
        print("paused", flush=True)
        lanes.wait_for(threading.Event())
FlightRun.bin_echoes = hold
"""
    never = "lidartools.batch.report", "log_totals"
    with paused(never, *lines, "-o", out, "--threads", 4, *flags, prelude=prelude) as process:
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, debris(out)) == (128 + number, []) and "Traceback" not in errors
    assert len(contents(out)) == (0 if flags else 3)
