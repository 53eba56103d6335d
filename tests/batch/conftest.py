import pytest

from tests.flights import make_flight


@pytest.fixture
def flight(tmp_path):
    return make_flight(tmp_path / "a.pls")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
