import re

from click.testing import CliRunner

from tests.fuzz.__main__ import fuzz


def test_a_short_run_with_bounds_checks_finds_no_fault():
    result = CliRunner().invoke(fuzz, ["--cases", "600", "--readers-only"])
    assert result.exit_code == 0, result.output
    read, refused = map(int, re.findall(r"(\d+) re", result.output))
    assert min(read, refused) > 100
