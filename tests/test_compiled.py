import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lidartools

MODULES = {
    "callee": "from lidartools.compiled import inner\n@inner\ndef part(x): return x + 1\n",
    "caller": (
        "from lidartools.callee import part\nfrom lidartools.compiled import kernel\n"
        "@kernel\ndef whole(x): return 10 * part(x)\n"
    ),
}
SCRIPT = "import logging, lidartools.caller as c; logging.basicConfig(level=20); print(c.whole(1))"


@pytest.fixture
def run(tmp_path):
    """Call a kernel of a copy of the package in a new process: its result, and if it compiled."""
    (tmp_path / "lidartools").mkdir()
    shutil.copy(Path(lidartools.__file__).with_name("compiled.py"), tmp_path / "lidartools")
    for name, source in {"__init__": "", **MODULES}.items():
        (tmp_path / "lidartools" / f"{name}.py").write_text(source)

    def call(cache=tmp_path / "cache"):
        environment = {
            **os.environ,
            "LIDARTOOLS_CACHE": str(cache),
            "XDG_CACHE_HOME": "/dev/null/x",
            "TMPDIR": str(tmp_path),
        }
        command = [sys.executable, "-B", "-c", SCRIPT]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return int(done.stdout), "compiling" in done.stderr

    return call


def test_cache_is_used_until_a_callee_changes_or_an_entry_is_damaged(run, tmp_path):
    assert run() == (20, True)
    assert run() == (20, False)
    (tmp_path / "lidartools" / "callee.py").write_text(MODULES["callee"].replace("+ 1", "+ 2"))
    assert run() == (30, True)
    for entry in (tmp_path / "cache").iterdir():
        data = bytearray(entry.read_bytes())
        data[len(data) // 4] ^= 1
        entry.write_bytes(data)
    assert run() == (30, True)


def test_folder_that_others_can_write_is_not_used_and_kernels_still_run(run, tmp_path):
    planted = tmp_path / f"lidartools-{os.getuid()}"
    planted.mkdir()
    planted.chmod(0o777)
    assert run("/dev/null/cache") == (20, True)
    assert not list(planted.iterdir())
