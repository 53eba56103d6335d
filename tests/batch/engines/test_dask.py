import contextlib
import functools
import json
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from benchmarks.granules import Track, write_granule
from lidartools import Settings, find_echoes, rasterize, write_echoes
from lidartools.batch.engines import EngineError
from lidartools.batch.engines.dask import DaskEngine
from tests.binning import contents, debris, make_scatter

WANTED = {"products": "elevation:first,all:mean,skew,p50", "resolution": 0.5}


def local_cluster(workers):
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    no_pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, scheduler_kwargs=no_pages, **local)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def flight(tmp_path):
    return make_scatter(tmp_path / "a.pls", pulses=2000, side=300)


def tasks_run(dask_worker):
    return dask_worker.state.executed_count


def on_one_thread(inputs, folder, **options):
    rasterize(inputs, folder / "threads", Settings(**WANTED, **options, threads=1))
    return contents(folder / "threads")


def test_one_flight_spreads_over_the_workers_and_gives_the_same_files(client, flight, out):
    before = client.run(tasks_run)
    rasterize(flight, out, Settings(**WANTED, scheduler=client.scheduler.address, block_size=50))
    assert contents(out) == on_one_thread(flight, flight.parent) != {}
    assert all(count > before[worker] for worker, count in client.run(tasks_run).items())
    assert not debris(out)


def test_workers_read_the_part_of_a_granule_that_is_in_bounds(client, tmp_path, out):
    granule = write_granule(tmp_path / "a.h5", {2: Track.along(60), 5: Track.along(60, seed=1)})
    plot = {"bounds": (15.005, 10, 15.007, 10.002), "block_size": 3}
    rasterize(granule, out, Settings(**WANTED, **plot, scheduler=client.scheduler.address))
    assert contents(out) == on_one_thread(granule, tmp_path, **plot) != {}


def test_a_scheduler_file_relative_paths_and_a_mosaic_work(client, flight, monkeypatch):
    monkeypatch.chdir(flight.parent)
    Path("scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    inputs = ["a.pls", make_scatter(Path("b.pls"), seed=1, side=300)]
    settings = Settings(**WANTED, mosaic="m", scheduler="scheduler.json", scratch="scratch")
    rasterize(inputs, "out", settings)
    assert contents("out") == on_one_thread(inputs, Path(), mosaic="m") != {}


@pytest.mark.parametrize("step", ["_apply_to_block", "_reduce_step"])
def test_a_worker_killed_midway_changes_no_bit(step, client, flight, out, monkeypatch):
    client.wait_for_workers(2)
    victim, original, killed = min(client.run(os.getpid).values()), DaskEngine.map, []

    def killing(engine, function, *arguments):
        for result in original(engine, function, *arguments):
            if function.func.__name__ == step and not killed:
                killed.append(os.kill(victim, signal.SIGKILL))
            yield result

    monkeypatch.setattr(DaskEngine, "map", killing)
    settings = Settings(**WANTED, scheduler=client.scheduler.address, block_size=50)
    report = rasterize(flight, out, settings)
    assert killed and report.inputs[0].counts["pulses"] == 2000
    assert contents(out) == on_one_thread(flight, flight.parent)


@pytest.mark.parametrize("mosaic", ["m", None])
def test_the_workers_have_two_flights_at_once(mosaic, client, tmp_path, out, monkeypatch):
    client.wait_for_workers(2)
    lines = [make_scatter(tmp_path / f"{i}.pls", seed=i) for i in range(5)]  # of one block each
    expected, meeting = on_one_thread(lines, tmp_path, mosaic=mosaic), tmp_path / "meeting"
    meeting.mkdir()
    original, turns = DaskEngine.map, iter(range(-(not mosaic), 5))

    def once_both_came(function, task):
        (meeting / str(os.getpid())).touch()
        deadline = time.monotonic() + 60
        while len(list(meeting.iterdir())) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return function(task)

    def meeting_first(engine, function, *arguments):
        if function.func.__name__ == "_apply_to_block" and next(turns) >= 0:
            function = functools.partial(once_both_came, function)
        return original(engine, function, *arguments)

    monkeypatch.setattr(DaskEngine, "map", meeting_first)
    settings = Settings(**WANTED, mosaic=mosaic, scheduler=client.scheduler.address)
    assert not rasterize(lines, out, settings).failed and contents(out) == expected


def test_a_worker_killed_amid_a_mosaic_changes_no_bit(client, tmp_path, out, monkeypatch):
    client.wait_for_workers(2)
    lines = [make_scatter(tmp_path / f"{i}.pls", seed=i) for i in range(5)]
    victims, original = [min(client.run(os.getpid).values())], DaskEngine.map

    def killing(*arguments):
        for result in original(*arguments):
            with contextlib.suppress(IndexError):
                os.kill(victims.pop(), signal.SIGKILL)
            yield result

    monkeypatch.setattr(DaskEngine, "map", killing)
    settings = Settings(**WANTED, mosaic="m", scheduler=client.scheduler.address, block_size=50)
    rasterize(lines, out, settings)
    assert not victims and contents(out) == on_one_thread(lines, tmp_path, mosaic="m")


def test_workers_learn_a_mosaics_flights_and_give_the_same_messages(
    client, tmp_path, caplog, monkeypatch
):
    client.wait_for_workers(2)
    monkeypatch.chdir(tmp_path)
    lines = [make_scatter(Path(f"{i}.pls"), seed=i, crs=None) for i in range(4)]
    expected = on_one_thread(lines, Path(), mosaic="m")
    monkeypatch.setattr("lidartools.extraction.finder.EchoFinder.learn", None)
    rasterize(lines, "out", Settings(**WANTED, mosaic="m", scheduler=client.scheduler.address))
    warnings = [text for name, _, text in caplog.record_tuples if name.startswith("lidartools")]
    assert contents("out") == expected and warnings[4:] == warnings[:4] != []


def test_a_flight_that_a_worker_cannot_learn_has_its_usual_error(client, tmp_path, out):
    lines = [make_scatter(tmp_path / f"{i}.pls", crs=None) for i in range(3)]
    threads, workers = (
        rasterize(lines, out, Settings(mosaic="m", to_crs="EPSG:32611", scheduler=scheduler))
        for scheduler in (None, client.scheduler.address)
    )
    assert len(threads.failed) == 3
    assert [each.error for each in workers.inputs] == [each.error for each in threads.inputs]


def test_the_client_compresses_nothing(client, flight, out, monkeypatch):
    expected = on_one_thread(flight, flight.parent)
    for module in ("batch.writing", "raster.io.geotiff"):
        monkeypatch.setattr(f"lidartools.{module}.compress_blocks", None)
    rasterize(flight, out, Settings(**WANTED, scheduler=client.scheduler.address))
    assert contents(out) == expected


def test_an_error_on_a_worker_fails_that_input_alone(client, flight, out, monkeypatch):
    good, original = make_scatter(flight.with_name("b.pls")), DaskEngine.map

    def vanishing(*arguments):
        flight.with_suffix(".wvs").unlink(missing_ok=True)
        return original(*arguments)

    monkeypatch.setattr(DaskEngine, "map", vanishing)
    report = rasterize([flight, good], out, Settings(scheduler=client.scheduler.address))
    assert [each.status for each in report.inputs] == ["failed", "done"]


def test_any_function_is_mapped_in_order(client):
    with contextlib.closing(DaskEngine(client.scheduler.address)) as engine:
        assert list(engine.map(abs, range(0, -20, -1), 2, chunk_size=3)) == list(range(20))


def test_a_tasks_own_timeout_is_raised(client):
    def late(task):
        raise TimeoutError("of a disk")

    engine = DaskEngine(client.scheduler.address)
    with contextlib.closing(engine), pytest.raises(TimeoutError, match="of a disk"):
        list(engine.map(late, [1], 1))


@pytest.mark.parametrize(("workers", "cause"), [(0, "no workers came"), (1, "walltime")])
def test_a_cluster_without_workers_fails_after_the_stated_wait(workers, cause, monkeypatch):
    monkeypatch.setenv("LIDARTOOLS_WORKER_WAIT", "0.5")
    with (
        local_cluster(workers) as cluster,
        contextlib.closing(DaskEngine(cluster.scheduler_address)) as engine,
    ):
        engine.workers()
        cluster.scale(0)
        while engine.client.nthreads():
            time.sleep(0.05)
        with pytest.raises(EngineError, match=f"{cause}.* 0.5 s; LIDARTOOLS_WORKER_WAIT"):
            list(engine.map(abs, [1], 1))


@pytest.mark.parametrize("text", ["soon", "-1", "nan"])
def test_a_wait_that_is_no_number_of_seconds_is_refused(text, flight, out, cli, monkeypatch):
    monkeypatch.setenv("LIDARTOOLS_WORKER_WAIT", text)
    result = cli("rasterize", flight, "-o", out, "--scheduler", flight.with_name("scheduler.json"))
    assert result.exit_code == 2 and "LIDARTOOLS_WORKER_WAIT" in result.stderr


def test_a_scratch_folder_that_workers_cannot_see_is_named(client, flight, out, monkeypatch):
    monkeypatch.setattr("lidartools.runtime.redo._MAX_ATTEMPTS", 2)
    scratch, original = out.with_name("scratch"), DaskEngine.map
    monkeypatch.setattr(DaskEngine, "map", lambda *a: shutil.rmtree(scratch) or original(*a))
    report = rasterize(flight, out, Settings(scheduler=client.scheduler.address, scratch=scratch))
    assert "is not seen by a worker" in report.failed[0].error


@pytest.mark.parametrize("suffix", [".csv", ".laz"])
def test_echoes_from_workers_are_the_same_file(suffix, client, flight, cli):
    ours, theirs = (flight.with_name(name + suffix) for name in ("threads", "workers"))
    write_echoes(flight, ours, Settings(block_size=300, properties="rh50"))
    before = sum(client.run(tasks_run).values())
    flags = "--block-size", 300, "--property", "rh50", "--scheduler", client.scheduler.address
    assert cli("echoes", flight, "-o", theirs, *flags).exit_code == 0
    assert theirs.read_bytes() == ours.read_bytes()
    assert sum(client.run(tasks_run).values()) == before + 7


def test_find_echoes_uses_the_settings_scheduler(client, flight):
    before = sum(client.run(tasks_run).values())
    (table,) = find_echoes(flight, Settings(scheduler=client.scheduler.address))
    np.testing.assert_equal([table], list(find_echoes(flight)))
    assert sum(client.run(tasks_run).values()) == before + 1 and table["z"].flags.writeable


def test_echoes_needs_no_cluster_for_settings_shared_with_rasterize(flight, cli, monkeypatch):
    monkeypatch.setattr("lidartools.batch.engines.dask._CONNECT_SECONDS", 0)
    missing, config = flight.with_name("scheduler.json"), flight.with_name("shared.toml")
    config.write_text(f"scheduler = '{missing}'")
    ignored = cli("echoes", flight, "-o", "-", "--config", config)
    assert ignored.exit_code == 0 and "scheduler" not in ignored.stderr
    warned = cli("echoes", flight, "-o", "-", "--scheduler", missing)
    assert warned.stdout == ignored.stdout and "threads instead" in warned.stderr
    assert write_echoes(flight, "-", Settings.from_toml(config)).pulses == 2000


@pytest.mark.parametrize("text", [None, "", "{}", "[1]"])
def test_a_missing_or_bad_scheduler_file_is_one_line(text, flight, out, cli, monkeypatch):
    monkeypatch.setattr("lidartools.batch.engines.dask._CONNECT_SECONDS", 0)
    file = flight.with_name("scheduler.json")
    if text is not None:
        file.write_text(text)
    result = cli("rasterize", flight, "-o", out, "--scheduler", file)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert "scheduler.json" in result.stderr


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "127.0.0.1:port"])
def test_a_malformed_address_is_one_line(address, flight, out, cli):
    result = cli("rasterize", flight, "-o", out, "--scheduler", address)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1) and address in result.stderr
