"""`compile`. These tests share the ordinary cache, so they compile only what it lacks."""

import ast
import importlib
import json
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import lidartools
from benchmarks.granules import Track, write_granule
from lidartools.cli import COMMANDS
from lidartools.codecs import CODECS
from lidartools.fitters import FITTERS
from lidartools.jit.cache import read_entry
from lidartools.jit.inventory import INTERPRETED, inventory_path
from lidartools.jobs import compile as job
from lidartools.properties.registry import PROPERTIES
from lidartools.simulation.receiver import Receiver
from tests.batch.engines.test_dask import local_cluster
from tests.flights import SOUTH, WEST, make_flight
from tests.installing import CHECKOUT
from tests.las_files import make_las
from tests.pulsezip import pack

pytestmark = pytest.mark.skipif(INTERPRETED, reason="nothing is compiled")

# Runs the commands on its stdin, and prints which failed and which kernels they loaded.
RUN_ALL = """
import json, sys
from click.testing import CliRunner
from lidartools.cli import group
from lidartools.jit.cache import entries_wanted
failed = [words for words in json.load(sys.stdin) if CliRunner().invoke(group, words).exit_code]
print(json.dumps([failed, list(entries_wanted)]))
"""


@pytest.fixture(scope="module")
def built():
    return lidartools.compile_kernels()


@pytest.fixture
def image(built, tmp_path, monkeypatch):
    """The named cache, which holds what `compile` built and nothing else."""
    (folder := tmp_path / "image").mkdir()
    for name in (*built.entries, inventory_path(built.path).name):
        shutil.copy(built.path / name, folder)
    monkeypatch.setenv("LIDARTOOLS_CACHE", str(folder))
    return folder


def kernels_named_by_python(module):
    """The kernels that a module names anywhere but in compiled code."""
    jit = importlib.import_module("lidartools.jit")

    def named(node):
        match node:
            case ast.Name():
                return vars(module).get(node.id)
            case ast.Attribute():
                return getattr(named(node.value), node.attr, None)
            case ast.Call():
                return named(node.func)

    def walk(node):
        decorators = map(named, getattr(node, "decorator_list", []))
        if not any(getattr(each, "__module__", "") == jit.__name__ for each in decorators):
            if function := getattr(named(node), "py_func", None):
                yield f"{function.__module__}.{function.__qualname__}"
            for child in ast.iter_child_nodes(node):
                yield from walk(child)

    return set(walk(ast.parse(Path(module.__file__).read_bytes())))


def test_every_kernel_that_python_calls_is_built(built):
    names = [each.name for each in pkgutil.walk_packages(lidartools.__path__, "lidartools.")]
    modules = map(importlib.import_module, names)
    called = set().union(*map(kernels_named_by_python, modules))
    assert "lidartools.formats.las.unpack._unpack" in called
    assert called - {entry.partition("-")[0] for entry in built.entries} == set()


def flights_of_every_kind(folder):
    plain = make_flight(folder / "plain.pls")
    np.savetxt(text := folder / "text.csv", [np.sinc(np.linspace(-9, 9, 60)) * 90.5] * 3, "%f", ",")
    return [
        plain,
        make_flight(folder / "wide.pls", receiver=Receiver(bits=16, outgoing_amplitude=0)),
        # NumPy takes a column of one row or none to be contiguous, which numba sees as a type.
        make_flight(folder / "lone.pls", 100.0, 150.0, pulses=1),
        make_flight(folder / "dark.pls", 100.0, 0.0),
        pack(plain, folder / "packed.plz"),
        make_las(folder / "points.las"),
        make_las(folder / "squeezed.laz", packed=True),
        write_granule(folder / "granule.h5", {0: Track.along(20)}),
        text,
    ]


def uses_of(flight):
    """Commands that any flight may be given, though not every flight can satisfy them."""
    yield f"info {flight}"
    yield f"check {flight} -o check.html"
    yield f"response {flight} -o response.csv"
    yield f"plot {flight} -o pulse.svg"
    yield f"rasterize {flight} -o . -p width:first,last,all:min,mean,std,p90 --memory 1"
    yield f"rasterize {flight} -o . -p forest -p height:ground:count --denoise -r 5"
    for suffix in ("pls", "csv"):
        yield f"convert {flight} copy.{suffix}"
    for suffix in ("csv", "laz"):
        yield f"echoes {flight} -o echoes.{suffix} --position trigger --range-reference anchor"
    for row in PROPERTIES:
        if row.extra and not row.attribute:
            yield f"echoes {flight} -o echoes.csv --property {row.name.replace('NN', '50')}"
    for fitter in FITTERS.built_in:
        yield f"echoes {flight} -o echoes.csv --fitter {fitter}"
    for codec in CODECS.built_in:
        yield f"compress {flight} {codec}.lwa --codec {codec}"
        yield f"echoes {codec}.lwa -o echoes.csv"
        yield f"convert {codec}.lwa restored.pls"


OTHER_USES = [
    "simulate simulated.pls --pulses 300 --seed 3",
    "rasterize simulated.pls -o . --mosaic m -p paper --to-crs 4326 -r 1e-5 --format cog",
    "rasterize plain.pls -o . -p forest -p gps_time:all:median --block-size 7 --threads 2",
    "rasterize plain.pls -o . -p chm -p cover --dtm plain_dtm.tif --like plain_dsm.tif",
    "heatmap plain_dtm.tif -o map.png",
    "compare plain_dtm.tif plain_dsm.tif",
    f"plot plain.pls -o slice.png --transect {WEST} {SOUTH} {WEST + 8} {SOUTH + 5}",
    "response plain.pls -o response.csv",
    "echoes plain.pls -o echoes.csv --response response.csv --fitter deconvolution --sparsity 0",
    "compress plain.pls fri.lwa --codec fri --knots 5 --max-error 3",
    "compress plain.pls wavelet.lwa --codec wavelet --rms 2",
    "superresolve text.csv text.csv --factor 2 --delays 0,1 --kernel kernel.csv -o fine.csv",
    "geotiff-driver -f plain.pls -l 1 -d",
]


def run_all(commands, folder):
    listed = json.dumps([[*command.split(), *_overwrite(command)] for command in commands])
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    script = [sys.executable, "-c", RUN_ALL]
    printed = subprocess.check_output(script, input=listed.encode(), cwd=folder, env=environment)
    failed, entries = json.loads(printed)
    return [" ".join(words).removesuffix(" --overwrite") for words in failed], set(entries)


def _overwrite(command):
    return [] if command.split()[0] in ("info", "calibrate", "compile") else ["--overwrite"]


def test_no_command_needs_more_than_was_built_whatever_its_input(built, tmp_path):
    flights = [flight.name for flight in flights_of_every_kind(tmp_path)]
    make_flight(tmp_path / "flat.pls", 100.0, 150.0)
    (tmp_path / "kernel.csv").write_text("0.2,0.6,0.2\n")
    calibrate = f"calibrate flat.pls --reflectance 0.5 --bounds {WEST} {SOUTH} 1e6 1e7"
    must_succeed = [*uses_of("plain.pls"), *OTHER_USES, calibrate, "compile"]
    must_succeed += [f"echoes {flight} -o echoes.csv --spacing 1" for flight in flights]
    assert {command.split()[0] for command in must_succeed} == set(COMMANDS)
    others = [use for flight in flights[1:] for use in uses_of(flight)]
    failed, entries = run_all([*must_succeed, *others], tmp_path)
    assert set(failed) & set(must_succeed) == set()
    assert sorted(entries - set(built.entries)) == []


def test_dask_workers_need_no_more_than_was_built(built, tmp_path):
    def loaded():
        return importlib.import_module("lidartools.jit.cache").entries_wanted

    make_flight(tmp_path / "plain.pls", pulses=400)
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        uses = [
            "rasterize plain.pls -o . -p paper -p forest -p rh95,height:ground:p90 --denoise",
            "rasterize plain.pls -o . -p chm -p cover --dtm plain_dtm.tif --mosaic m",
            "echoes plain.pls -o echoes.laz --property height --property reflectance",
            *(f"echoes plain.pls -o echoes.csv --fitter {name}" for name in FITTERS.built_in),
        ]
        remote = [f"{use} --scheduler {client.scheduler.address}" for use in uses]
        failed, on_client = run_all(remote, tmp_path)
        (on_worker,) = client.run(loaded).values()
    assert not failed and on_worker - on_client
    assert sorted((on_client | on_worker) - set(built.entries)) == []


def test_a_full_cache_is_only_read(cli, image, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root could write anywhere
    monkeypatch.delattr(subprocess, "Popen")
    result = cli("compile")
    assert (result.exit_code, result.stderr) == (0, "")
    assert result.stdout.startswith(f"{image}: has every kernel")


def test_a_damaged_kernel_is_built_again(image, monkeypatch):
    monkeypatch.setattr(job, "STAGES", [["decompression"]])
    (entry,) = image.glob("*._reset_all-*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert entry.name in lidartools.compile_kernels().entries
    assert read_entry(entry)


def test_a_read_only_cache_that_lacks_a_kernel_is_refused(cli, image, monkeypatch):
    next(image.glob("lidartools.*")).unlink()
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    result = cli("compile")
    assert result.exit_code == 1 and f"{image}: lacks kernels" in result.stderr


def test_a_cache_that_cannot_be_made_is_named(cli, monkeypatch):
    monkeypatch.setenv("LIDARTOOLS_CACHE", f"{os.devnull}/kernels")
    result = cli("compile")
    assert result.exit_code == 1 and result.stderr.startswith(f"error: {os.devnull}/kernels: ")


@pytest.mark.parametrize(
    "script, cause",
    [
        ("raise OSError('no room')", "compiling for rasters failed: OSError: no room"),
        ("os.kill(os.getpid(), 9)", "compiling for rasters failed: it was killed"),
        ("open(sys.argv[2] + '/entries', 'w').write('lost')", "did not keep every kernel"),
    ],
)
def test_a_step_that_goes_wrong_is_an_error_each_time(script, cause, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("LIDARTOOLS_CACHE", str(tmp_path))
    monkeypatch.setattr(job, "STAGES", [["rasters"]])
    monkeypatch.setattr(job, "_REHEARSE", [sys.executable, "-c", f"import os, sys; {script}"])
    for result in (cli("compile"), cli("compile")):
        assert result.exit_code == 1 and cause in result.stderr
