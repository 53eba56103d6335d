import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lidartools.points.csv import csv_rows


def cells(name, values):
    return bytes(csv_rows({name: values})).decode().splitlines()


def test_round_numbers_are_short_and_undefined_ones_empty():
    table = {
        "pulse": np.array([0, 2**40]),
        "x": np.array([500000.5, -0.1]),
        "z": np.array([np.nan, 99.99999999999997]),
        "width": np.array([4.24, np.inf], np.float32),
        "saturated": np.array([True, False]),
    }
    assert bytes(csv_rows(table)) == b"0,500000.5,,4.24,1\n1099511627776,-0.1,100,,0\n"
    assert bytes(csv_rows({name: column[:0] for name, column in table.items()})) == b""


def test_a_lone_column_has_no_blank_line_for_readers_to_skip():
    assert cells("z", np.array([np.nan, 1.5, np.nan])) == ['""', "1.5", '""']
    assert cells("id", np.array(["", "a"], object)) == ['""', "a"]


def test_coordinates_read_back_exactly():
    random = np.random.default_rng(0)
    edges = np.nextafter(10.0 ** np.arange(1, 9), 0)
    x = np.append(random.choice([-1, 1], 20_000) * 10 ** random.uniform(1, 8, 20_000), edges)
    assert list(map(float, cells("x", x))) == x.tolist()


def test_any_single_precision_number_reads_back_exactly():
    values = np.random.default_rng(0).integers(0, 2**32, 50_000, np.uint32).view(np.float32)
    values = values[np.isfinite(values)]
    np.testing.assert_array_equal(np.array(cells("width", values), np.float32), values)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_any_number_keeps_twelve_digits(values):
    for name in ("x", "z"):
        written = cells(name, np.array(values))
        assert list(map(float, written)) == pytest.approx(values, rel=1e-11, abs=0)
        assert max(map(len, written)) < 26


def test_long_whole_numbers_and_text_are_exact_among_other_columns():
    table = {
        "pulse": np.array([0, 1]),
        "shot_number": np.array([2**64 - 1, 2**53 + 1], np.uint64),
        "z": np.array([np.nan, 1.5]),
        "id": np.array(['a,"b"', "007"]),
    }
    expected = b'0,18446744073709551615,,"a,""b"""\n1,9007199254740993,1.5,007\n'
    assert bytes(csv_rows(table)) == expected
    assert bytes(csv_rows({name: column[:0] for name, column in table.items()})) == b""
