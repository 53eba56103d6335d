import os

import pytest

from benchmarks.speed import gil, node, peer, throughput
from benchmarks.speed.bench import Bench, Cost
from benchmarks.speed.flights import Line


def test_the_estimate_follows_amdahls_law():
    one = node.OneThread(start_up=1, run=10, gil=0.3, serial=0.1)
    assert node.estimate(one, length=2, cores=1) == pytest.approx(21)
    assert node.estimate(one, length=2, cores=64) == pytest.approx(1 + 0.8 + 0.3)


def test_samples_inside_the_named_function_are_left_out():
    record = (
        "run (a.py:1);Flight.prepare (b.py:2);f (c.py:3) 50\nrun (a.py:1);unprepare (d.py:4) 7\n 2"
    )
    assert gil.samples_outside(record, "prepare") == 9


@pytest.mark.skipif(os.name != "posix", reason="the stand-in is a shell script")
def test_a_profiler_that_cannot_attach_is_reported(tmp_path, monkeypatch):
    program = tmp_path / "py-spy"
    program.write_text("#!/bin/sh\necho Permission Denied\nexit 1\n")
    program.chmod(0o755)
    monkeypatch.setattr(gil.shutil, "which", lambda *arguments, **options: str(program))
    with gil.watching(tmp_path, "prepare") as held:
        pass
    assert held == gil.Held(None, "py-spy could not attach (Permission Denied)")


def test_each_ratio_is_of_runs_in_the_same_turn(tmp_path, monkeypatch, capsys):
    speeds, seconds = iter([10, 20, 40]), iter([2, 2, 0.5])
    monkeypatch.setattr(throughput, "FITTERS", {"gaussian": 1.0})
    monkeypatch.setattr(peer, "pulses_per_second", lambda *arguments: (next(speeds), "1"))
    monkeypatch.setattr(Line, "tiled", lambda *arguments: tmp_path)
    monkeypatch.setattr(Bench, "warm", lambda *arguments: None)
    monkeypatch.setattr(Bench, "once", lambda *arguments: Cost(next(seconds), 100))
    throughput.against_the_peer(Bench([Line(tmp_path / "riegl_open", 100, 10)], tmp_path, 3, None))
    cells = [cell.strip() for cell in capsys.readouterr().out.strip().splitlines()[-1].split("|")]
    assert cells[-4:-1] == ["50.0", "25.0 to 50.0", "40"]
