"""`find_echoes` and `echoes_dataframe`, which give a flight's echoes to Python."""

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from lidartools import formats
from lidartools.batch.echo_run import EchoRun, Table
from lidartools.errors import LidarToolsError
from lidartools.runtime.files import StrPath
from lidartools.settings import Settings

if TYPE_CHECKING:
    import pandas


def find_echoes(input: StrPath, settings: Settings | None = None) -> Iterator[Table]:
    """A flight's echoes, a block at a time, as a dict from each column's name to its array.

    The columns are `settings.columns`, or else those of an echo table, and then any in
    `settings.properties`. Rows are in pulse order, then echo order, and lie within any
    `settings.bounds`. There is at least one block, and a block may be empty. `echoes_dataframe`
    gives all the blocks as one table.

    If `settings.scheduler` names a Dask cluster, its workers find the echoes, and they must see
    the flight under the same path. If it does not answer, threads are used, with a warning.
    """
    return _Blocks(_tables(input, settings or Settings()))


def _tables(input: StrPath, settings: Settings) -> Generator[Table, None, None]:
    with (
        formats.open(input, settings) as flight,
        EchoRun.of(flight, settings, None) as run,
        run.blocks(dict, run.columns, show_progress=False) as tables,
    ):
        yield from tables


class _Blocks(Generator[Table, None, None]):
    """A generator of tables that refuses to pass for one, since pandas would make each a row."""

    def __init__(self, tables: Generator[Table, None, None]) -> None:
        self._tables = tables

    def send(self, value: None) -> Table:
        return self._tables.send(value)

    def throw(self, *exception: Any) -> Table:
        return self._tables.throw(*exception)

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError(
            "find_echoes gives the table in blocks; lidartools.echoes_dataframe gives it whole"
        )


def echoes_dataframe(input: StrPath, settings: Settings | None = None) -> "pandas.DataFrame":
    """All the rows of `find_echoes` as one pandas DataFrame, which must fit in memory.

    Its `attrs["crs"]` is the coordinate system, as "EPSG:n", WKT or None.
    """
    try:
        import pandas
    except ImportError:
        raise LidarToolsError("a DataFrame needs pandas: pip install pandas") from None
    settings = settings or Settings()
    with (
        formats.open(input, settings) as flight,
        EchoRun.of(flight, settings, None) as run,
        run.blocks(dict, run.columns, show_progress=False) as blocks,
    ):
        tables = list(blocks)
    run.warn_of_missing_echoes()
    # Each column's parts are let go as it is joined, so the table is never in memory twice.
    columns = {name: np.concatenate([table.pop(name) for table in tables]) for name in run.columns}
    frame = pandas.DataFrame(columns, copy=False)
    frame.attrs["crs"] = run.extractor.projection.crs
    return frame
