import io

import laspy
import numpy as np
import pandas
import pytest

import lidartools
from lidartools import Settings
from lidartools.properties.registry import TABLE_COLUMNS
from tests.flights import SOUTH, WEST, make_flight


@pytest.fixture
def flight(tmp_path):
    return make_flight(tmp_path / "line.pls")


def table_in(result):
    return pandas.read_csv(io.StringIO(result.stdout), dtype=str)


def test_a_csv_has_the_columns_in_order_and_then_further_properties(cli, flight):
    flags = ["--columns", "width, rh50", "--property", "misfit,width", "--columns", "x"]
    chosen = table_in(cli("echoes", flight, "-o", "-", *flags))
    whole = table_in(cli("echoes", flight, "-o", "-", "--property", "rh50,misfit"))
    assert chosen.equals(whole[["width", "rh50", "x", "misfit"]])


@pytest.mark.parametrize("fitter", ["gaussian", "spline"])
def test_each_column_alone_is_as_in_the_whole_table(flight, fitter):
    plot = {"fitter": fitter, "bounds": (WEST, SOUTH, WEST + 4, SOUTH + 3)}
    whole = lidartools.echoes_dataframe(flight, Settings(**plot))
    for name in TABLE_COLUMNS:
        alone = lidartools.echoes_dataframe(flight, Settings(**plot, columns=[name]))
        assert len(alone) == 24 and alone.equals(whole[[name]])


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ("x,widht", "did you mean 'width'"),
        ("x,y,x", "'x' more than once"),
        ("x,,y", "empty name"),
        ("x,", "empty name"),
        ("", "columns must be"),
    ],
)
def test_wrong_names_are_refused_before_any_file_is_opened(cli, tmp_path, columns, words):
    result = cli("echoes", tmp_path / "absent.pls", "-o", tmp_path / "a.csv", "--columns", columns)
    assert result.exit_code == 2 and words in result.stderr


@pytest.mark.parametrize(
    ("columns", "extra"), [("width,z,echo,amplitude", ["width", "echo", "amplitude"]), ("x", [])]
)
def test_las_keeps_its_standard_fields_and_has_only_the_named_extra_bytes(flight, columns, extra):
    lidartools.write_echoes(flight, whole := flight.with_name("whole.las"))
    lidartools.write_echoes(flight, chosen := flight.with_name("a.laz"), Settings(columns=columns))
    whole, chosen = laspy.read(whole), laspy.read(chosen)
    assert list(chosen.point_format.extra_dimension_names) == extra
    for name in [*whole.point_format.standard_dimension_names, *extra]:
        np.testing.assert_array_equal(chosen[name], whole[name])


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_threads_and_block_size_change_no_byte_of_a_point_cloud(flight, tmp_path, suffix):
    one, other = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    lidartools.write_echoes(flight, one, Settings(columns="width", threads=1))
    lidartools.write_echoes(flight, other, Settings(columns="width", threads=3, block_size=7))
    assert one.read_bytes() == other.read_bytes()


def test_our_own_csv_may_be_replaced_but_not_a_strangers(cli, flight, tmp_path):
    ours, theirs = tmp_path / "a.csv", tmp_path / "b.csv"
    for flags in (["--columns", "x,y,z"], ["--columns", "z,y,x"], []):
        assert cli("echoes", flight, "-o", ours, *flags).exit_code == 0
    theirs.write_text("x,y,z\n1,2,3\n")
    assert cli("echoes", flight, "-o", theirs, "--columns", "x,y,z").exit_code == 1
    assert theirs.read_text() == "x,y,z\n1,2,3\n"


def test_a_config_gives_every_flight_of_a_folder_its_columns(cli, flight, tmp_path):
    other, config = make_flight(tmp_path / "other.pls"), tmp_path / "c.toml"
    config.write_text('columns = ["z", "pulse"]')
    cli("echoes", flight, other, "-o", tmp_path / "out", "--config", config)
    assert [path.read_text()[:8] for path in (tmp_path / "out").glob("*.csv")] == ["z,pulse\n"] * 2


def test_ids_are_a_column_only_if_they_are_named(cli, tmp_path):
    row = ",".join(f"{5 + 80 * np.exp(-(((n - 20) / 3) ** 2)):.0f}" for n in range(60))
    names = ",".join(f"s{n}" for n in range(60))
    (path := tmp_path / "a.csv").write_text(f"id,{names}\noak,{row}\nash,{row}\n")
    assert cli("echoes", path, "-o", "-", "--columns", "echo").stdout == "echo\n1\n1\n"
    assert cli("echoes", path, "-o", "-", "--columns", "id,echo").stdout.endswith("oak,1\nash,1\n")


@pytest.mark.parametrize("name", ["riegl_open", "riegl_forest", "optech", "lvis", "geolas"])
def test_amplitude_and_width_take_at_most_14_bytes_a_point(shared, tmp_path, name):
    flight, output = shared / "flights" / f"{name}.pls", tmp_path / "a.laz"
    summary = lidartools.write_echoes(flight, output, Settings(columns="amplitude,width"))
    with laspy.open(output) as points:  # the header would outweigh 1 byte a point in short flights
        assert output.stat().st_size - points.header.offset_to_point_data <= 14 * summary.echoes
