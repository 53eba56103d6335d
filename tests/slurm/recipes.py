"""The recipes in configs/, on real SLURM. Only `make test-slurm` runs this file."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from lidartools import Settings, rasterize
from tests.binning import contents, debris, make_scatter
from tests.installing import CHECKOUT
from tests.slurm.commands import output_of, queue, requeue, wait_until

# Every Python process of a job loads this. Its locks do nothing, as between the nodes of some
# clusters. While the file "hold" exists, it stops before each spill file, and says so.
HOLDING = """
import fcntl, os, pathlib, sys, time

def hold(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".echoes"):
        pathlib.Path("held-" + os.environ["SLURM_JOB_ID"]).touch()
        while os.path.exists("hold"):
            time.sleep(0.1)

fcntl.flock = lambda *arguments: None
if "SLURM_JOB_ID" in os.environ:
    sys.addaudithook(hold)
"""


@pytest.fixture
def flights(empty_queue, tmp_path, monkeypatch):
    flights = [make_scatter(tmp_path / f"line {i}.pls", seed=i) for i in range(3)]
    Path("site").mkdir(), Path("scratch").mkdir(), Path("hold").touch()
    Path("site/sitecustomize.py").write_text(HOLDING)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    return flights


def held():
    """The jobs that have been stopped in the middle of their work."""
    return {path.name.removeprefix("held-") for path in Path().glob("held-*")}


def statuses():
    reports = sorted(Path("out/reports").glob("*.json"))
    return [json.loads(path.read_text())["inputs"][0]["status"] for path in reports]


def test_an_array_survives_a_cancelled_and_a_requeued_task(flights, tmp_path, monkeypatch):
    rasterize(flights, "expected")
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    Path("list").write_text("".join(f"{flight}\n" for flight in flights))
    recipe = CHECKOUT / "configs" / "slurm-array.sh"
    submit = "sbatch", "--parsable", "--array=1-3", recipe, "list", "out", "--memory", 1
    compiled = output_of("sbatch", "--parsable", recipe.with_name("slurm-compile.sh"))
    array = output_of(submit[0], f"--dependency=afterok:{compiled}", *submit[1:])
    wait_until(lambda: len(held()) == 3)
    output_of("scancel", "--full", "--signal=KILL", f"{array}_1")
    requeue(f"{array}_2")
    Path("hold").unlink()
    wait_until(lambda: not queue())
    assert statuses() == ["done", "done"] and len(contents("out")) == 6

    output_of(*submit, "-q")
    wait_until(lambda: not queue())
    assert statuses() == ["done", "skipped", "skipped"]
    assert contents("out") == contents("expected")
    assert debris("out", "scratch") == [Path("out/reports")]


def start_dask_recipe(flights, walltime="02:00:00"):
    """Start the recipe, edited as a user would for this cluster: one small job, on `lo`."""
    recipe = (CHECKOUT / "configs" / "dask_slurm.py").read_text()
    edits = {
        "JOBS = 4": "JOBS = 1",
        "PROCESSES = 4": "PROCESSES = 2",
        'walltime="02:00:00"': f'walltime="{walltime}", interface="lo"',
    }
    for old, new in edits.items():
        assert old in recipe
        recipe = recipe.replace(old, new)
    Path("recipe.py").write_text(recipe)
    command = [sys.executable, "recipe.py", *flights, "-o", "out", "--mosaic", "m"]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("fate", ["cancelled", "requeued", "timed out"])
def test_a_dask_mosaic_survives_the_loss_of_all_its_workers(fate, flights):
    rasterize(flights, "expected", Settings(mosaic="m"))
    with start_dask_recipe(flights, "00:01:00" if fate == "timed out" else "02:00:00") as run:
        try:
            (job,) = wait_until(held)
            if fate == "cancelled":
                output_of("scancel", job)
            elif fate == "requeued":
                output_of("scontrol", "requeue", job)
            wait_until(lambda: len(held()) == 2)
            Path("hold").unlink()
            errors = run.communicate(timeout=300)[1]
        finally:
            run.kill()
    assert run.returncode == 0, errors
    assert (contents("out"), debris("out")) == (contents("expected"), [])
    wait_until(lambda: not queue())


def test_a_dask_run_whose_workers_cannot_be_replaced_fails_with_the_cause(flights, monkeypatch):
    monkeypatch.setenv("LIDARTOOLS_WORKER_WAIT", "30")
    with start_dask_recipe(flights) as run:
        try:
            (job,) = wait_until(held)
            output_of("scontrol", "update", "PartitionName=all", "State=DOWN")
            output_of("scancel", job)
            errors = run.communicate(timeout=300)[1]
        finally:
            run.kill()
            output_of("scontrol", "update", "PartitionName=all", "State=UP")
    assert run.returncode == 1 and "all its workers have gone" in errors
    assert (contents("out"), debris("out")) == ({}, [])
