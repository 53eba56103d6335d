"""Running pip and installed programs, with nothing downloaded."""

import os
import subprocess
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]


def run(*command, cwd, **variables):
    """Run a program that must succeed. It does not inherit a PYTHONPATH."""
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=inherited | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def pip(python, verb, *arguments, cwd):
    """Run pip with the build tools and dependencies that are already here."""
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check")
    run(python, "-m", "pip", verb, *offline, "--no-cache-dir", *arguments, cwd=cwd)
