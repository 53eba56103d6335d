"""Measures with py-spy how long this process holds Python's global interpreter lock."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

RATE = 1000  # samples a second


@dataclass
class Held:
    """The seconds for which any thread held the GIL, or else why they are not known."""

    seconds: float | None = None
    failure: str = ""


@contextlib.contextmanager
def watching(folder: Path, outside: str) -> Iterator[Held]:
    """Sample this process, but not inside functions of that name. The result is set on leaving."""
    held, record = Held(), folder / "gil.txt"
    record.unlink(missing_ok=True)
    program = shutil.which("py-spy", path=sysconfig.get_path("scripts")) or shutil.which("py-spy")
    if not program:
        held.failure = "py-spy is not installed"
        yield held
        return
    command = [program, "record", "--gil", "--nonblocking", "--format", "raw", "--rate", str(RATE)]
    command += ["--output", str(record), "--pid", str(os.getpid())]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as spy:
        assert spy.stdout
        first_line = spy.stdout.readline()  # which comes once it has attached, or has failed to
        try:
            yield held
        finally:
            spy.send_signal(signal.SIGINT)
        summary = re.search(r"Errors: (\d+)", spy.stdout.read())
    if not (summary and record.exists()):
        held.failure = f"py-spy could not attach ({first_line.strip()})"
        return
    # A sample fails if the stack changes while it is read, which needs the GIL.
    held.seconds = (samples_outside(record.read_text(), outside) + int(summary[1])) / RATE


def samples_outside(record: str, function: str) -> int:
    """How many of a raw record's samples have no call of this function on their stack."""
    stacks = (line.rpartition(" ") for line in record.splitlines())
    inside = re.compile(rf"(^|[;.]){function} \(")
    return sum(int(count) for stack, _, count in stacks if not inside.search(stack))
