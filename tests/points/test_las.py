import laspy
import numpy as np
import pytest
from pyproj import CRS

from lidartools.points.las import LasMetadata, write_las

UNITS = dict.fromkeys(["amplitude", "channel", "echo", "echoes"], "")


def table_of(count, x=5e5, y=48e5):
    return {
        "x": np.full(count, x),
        "y": np.full(count, y),
        "z": 100.0 - np.arange(count),
        "gps_time": np.full(count, 7.5),
        "scan_angle": np.full(count, -3.0, np.float32),
        "amplitude": np.full(count, 70_000, np.float32),
        "channel": np.full(count, 5),
        "echo": np.arange(count) + 1,
        "echoes": np.full(count, count),
    }


def written(tmp_path, tables, crs="EPSG:32611", units=UNITS, compress=False, **options):
    metadata = LasMetadata(crs, "Scanner é", True, units)
    write_las(tmp_path / "a.las", tables, metadata, compress=compress, **options)
    return laspy.read(tmp_path / "a.las")


def test_nothing_wraps_and_only_the_last_of_twenty_returns_is_last(tmp_path):
    las = written(tmp_path, [table_of(0), table_of(20)])
    assert list(las.return_number) == [*range(1, 15), *[14] * 5, 15]
    assert set(las.number_of_returns) == {15} and list(las.echo) == list(range(1, 21))
    assert set(las.intensity) == {65535} and set(las.amplitude) == {70_000}
    assert set(las.channel) == {5}
    assert las.header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD


def test_degrees_keep_millimetres(tmp_path):
    las = written(tmp_path, [table_of(2, -117.12345678, 43.87654321)], "EPSG:4326")
    assert (las.x[0], las.y[0]) == pytest.approx((-117.12345678, 43.87654321), abs=1e-8)


@pytest.mark.parametrize("crs", ["EPSG:26911+5703", "EPSG:2227", "EPSG:4979", None])
def test_the_system_is_kept(tmp_path, crs):
    header = written(tmp_path, [table_of(1, 20.0, 20.0)], crs).header
    assert header.global_encoding.wkt and header.parse_crs() == (crs and CRS(crs))


def test_echoes_with_no_place_are_counted(tmp_path, caplog):
    assert len(written(tmp_path, [table_of(2, np.nan), table_of(3, 9.0, 9.0)])) == 3
    assert "2 echoes have no place" in caplog.text


@pytest.mark.parametrize(
    ("last", "standard"), [(604_799.0, False), (604_801.0, True), (-5.0, True), (1.3e9, True)]
)
def test_only_times_within_a_week_are_flagged_as_week_time(tmp_path, caplog, last, standard):
    tables = [table_of(1), table_of(1) | {"gps_time": np.array([last])}]
    metadata = LasMetadata(None, "", False, UNITS)
    write_las(tmp_path / "a.laz", tables, metadata, compress=True)
    las = laspy.read(tmp_path / "a.laz")
    assert las.header.global_encoding.gps_time_type == standard
    assert list(las.gps_time) == [7.5, last] and ("1e9 s" in caplog.text) == (last > 1e9)


def test_extra_bytes_are_exact_and_their_unused_limits_are_zero(tmp_path):
    shots = np.array([2**64 - 1, 2**53 + 1], np.uint64)
    metadata = LasMetadata(None, "", False, UNITS | {"shot_number": ""})
    write_las(tmp_path / "a.las", [table_of(2) | {"shot_number": shots}], metadata, compress=False)
    assert laspy.read(tmp_path / "a.las").shot_number.tolist() == shots.tolist()
    # The records follow a 375-byte header and a VLR's 54. Their limits are at bytes 40 to 159.
    records = np.fromfile(tmp_path / "a.las", np.uint8, 5 * 192, offset=375 + 54).reshape(5, 192)
    assert bytes(records[0, 4:13]) == b"amplitude" and not records[:, 40:160].any()


@pytest.mark.parametrize("compress", [False, True])
def test_the_header_sums_up_blocks_of_any_size(tmp_path, compress):
    tables = [table_of(2, x=6e5), table_of(0), table_of(60_000), table_of(1, y=47e5)]
    las = written(tmp_path, tables, threads=2, compress=compress)
    np.testing.assert_allclose(las.z, np.concatenate([table["z"] for table in tables]))
    assert las.header.mins.tolist() == [5e5, 47e5, 101 - 60_000]
    assert las.header.maxs.tolist() == [6e5, 48e5, 100]
    assert las.header.number_of_points_by_return.tolist() == [3, 2, *[1] * 11, 59_986, 1]
    with laspy.open(tmp_path / "a.las") as reader:
        reader.seek(55_002)
        assert reader.read_points(1).z[0] == 100 - 55_000


@pytest.mark.parametrize("count", [50_000, 100_001])
def test_the_sizes_of_tables_change_no_byte(tmp_path, count):
    table, files = table_of(count), set()
    for size in (7_001, 50_000, count):
        parts = [{k: v[n : n + size] for k, v in table.items()} for n in range(0, count + 1, size)]
        assert len(written(tmp_path, parts, compress=True)) == count
        files.add((tmp_path / "a.las").read_bytes())
    assert len(files) == 1
