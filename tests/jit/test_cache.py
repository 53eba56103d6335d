import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lidartools
from lidartools.jit.sources import source_key

CALLEE = "from lidartools.jit import subkernel\n@subkernel\ndef part(x): return x + 1\n"
CALLER = "{}\nfrom lidartools.jit import kernel\n@kernel\ndef whole(x): return 10 * {}(x)\n"
SCRIPT = "import logging, lidartools.caller as c; logging.basicConfig(level=20); print(c.whole(1))"


@pytest.fixture
def run(tmp_path):
    """Call a kernel of a copy of the package in a new process: its result, and if it compiled."""
    package = tmp_path / "lidartools"
    for folder in ("jit", "runtime"):
        shutil.copytree(Path(lidartools.__file__).with_name(folder), package / folder)
    caller = CALLER.format("from lidartools.callee import part", "part")
    for name, source in {"__init__": "", "callee": CALLEE, "caller": caller}.items():
        (package / f"{name}.py").write_text(source)

    def call(cache=tmp_path / "cache", prelude=""):
        environment = {
            **os.environ,
            "LIDARTOOLS_CACHE": str(cache),
            "XDG_CACHE_HOME": "/dev/null/x",
            "TMPDIR": str(tmp_path),
        }
        command = [sys.executable, "-B", "-c", prelude + SCRIPT]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return int(done.stdout), "compiling" in done.stderr

    return call


def test_cache_is_used_until_a_callee_changes_or_an_entry_is_damaged(run, tmp_path):
    assert run() == (20, True)
    assert run() == (20, False)
    (tmp_path / "lidartools" / "callee.py").write_text(CALLEE.replace("+ 1", "+ 2"))
    assert run() == (30, True)
    for entry in (tmp_path / "cache").iterdir():
        data = bytearray(entry.read_bytes())
        data[len(data) // 4] ^= 1
        entry.write_bytes(data)
    assert run() == (30, True)


def test_a_read_only_cache_is_used_and_what_it_lacks_is_kept_elsewhere(run, tmp_path):
    read_only = "import os; os.access = lambda path, mode: path.name != 'cache';"  # even for root
    assert run() == (20, True)
    assert run(prelude=read_only) == (20, False)
    (tmp_path / "lidartools" / "callee.py").write_text(CALLEE.replace("+ 1", "+ 2"))
    assert [run(prelude=read_only), run(prelude=read_only)] == [(30, True), (30, False)]
    assert len(list((tmp_path / "cache").iterdir())) == 1


def test_an_edited_callee_is_noticed_through_a_relative_import(run, tmp_path):
    package = tmp_path / "lidartools"
    (package / "caller.py").write_text(CALLER.format("from .callee import part", "part"))
    assert run() == (20, True)
    (package / "callee.py").write_text(CALLEE.replace("+ 1", "+ 2"))
    assert run() == (30, True)


@pytest.mark.parametrize(
    "statement",
    [
        "from . import callee",
        "from ..inner.callee import *",
        "from . import other",
        "import plugin.inner.callee as c",
        "from plugin.inner import (\n    callee,  # a remark (with brackets)\n)",
        "try:\n    from .callee import part\nexcept ImportError:\n    pass",
        "def first(): pass\nimport os; from .callee import part",
        'from .callee import part\n"""import\ndef in a string"""',
    ],
)
def test_the_key_follows_every_form_of_import(statement, tmp_path):
    def key(name, callee):
        inner = tmp_path / name / "plugin" / "inner"
        inner.mkdir(parents=True)
        caller = f"{statement}\ndef whole(): pass\n"
        sources = {"caller": caller, "callee": callee, "other": "from .callee import part"}
        for module, source in sources.items():
            (inner / f"{module}.py").write_text(source)
        return source_key("plugin.inner.caller", inner / "caller.py")

    assert key("a", "part = 1") == key("b", "part = 1") != key("c", "part = 2")


def test_folder_that_others_can_write_is_not_used_and_kernels_still_run(run, tmp_path):
    planted = tmp_path / f"lidartools-{os.getuid()}"
    planted.mkdir()
    planted.chmod(0o777)
    assert run("/dev/null/cache") == (20, True)
    assert not list(planted.iterdir())
