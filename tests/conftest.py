import logging
import os

import pytest
from click.testing import CliRunner
from hypothesis import settings

from benchmarks.common import SHARED
from lidartools.cli import group

# Seeded, and with no deadline, since a first call compiles.
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of real flights, which is not part of the project."""
    if not (SHARED / "flights").is_dir():
        reason = "needs the real flights in ../shared"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture
def cli():
    """Run the command line in this process: `cli("info", path).exit_code`, `.stdout`, `.stderr`."""

    def run(*arguments, stdin=None):
        words = [str(argument) for argument in arguments]
        return CliRunner().invoke(group, words, input=stdin, catch_exceptions=False)

    yield run
    logging.getLogger("lidartools").handlers.clear()
    logging.getLogger("lidartools").setLevel(logging.NOTSET)
