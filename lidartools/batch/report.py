"""The record of what a run did, which is returned, summed up in the log, and saved by --report."""

import contextlib
import dataclasses
import json
import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field

from lidartools import __version__
from lidartools.errors import LidarToolsError
from lidartools.extraction.learnt import Learnt
from lidartools.runtime.files import StrPath, written_whole

log = logging.getLogger(__name__)

DONE, SKIPPED, BUSY, FAILED, UNFINISHED = "done", "skipped", "busy", "failed", "unfinished"
_COUNTS = (
    "pulses",
    "pulses_left_out",
    "returning_pulses",
    "silent_pulses",
    "echoes",
    "fallbacks",
    "pulses_withheld",
    "pulses_repeated",
)


@dataclass
class InputReport:
    """What became of one input.

    `status` is done, skipped (it is up to date), busy (another run is doing it), failed, or
    unfinished (the run was stopped, or another input of its mosaic failed).
    """

    input: str
    status: str = UNFINISHED
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_COUNTS, 0))
    timings: dict[str, float] = field(default_factory=dict)  # the seconds that each stage took
    outputs: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    learnt: list[Learnt] = field(default_factory=list)  # for each kind of returning sampling
    reflectance_ratio: float | None = None  # that cover and plant area were found with

    def fail(self, error: object) -> None:
        """Mark the input as failed, and log the error."""
        self.status, self.error = FAILED, str(error)
        log.error("%s", error)

    def reset(self) -> None:
        """Forget any earlier attempt."""
        vars(self).update(vars(InputReport(self.input)))


@dataclass
class Report:
    """What became of each input of a run."""

    inputs: list[InputReport] = field(default_factory=list)
    rasters_written: int = 0
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)  # of no one flight, as of an empty folder

    @property
    def failed(self) -> list[InputReport]:
        """The inputs that failed."""
        return [each for each in self.inputs if each.status == FAILED]

    @property
    def outputs(self) -> list[str]:
        """The run's rasters, whether written now or already up to date."""
        return list(dict.fromkeys(path for each in self.inputs for path in each.outputs))


@contextlib.contextmanager
def recording(reports: Sequence[InputReport], stage: str) -> Iterator[None]:
    """Time a stage, and copy the warnings that are logged during it into these reports."""
    with timing(reports, stage), keeping_warnings(reports):
        yield


@contextlib.contextmanager
def timing(reports: Sequence[InputReport], stage: str) -> Iterator[None]:
    """Note in these reports how long a stage takes."""
    start = time.monotonic()
    try:
        yield
    finally:
        for report in reports:
            before = report.timings.get(stage, 0)  # a stage may be taken in parts
            report.timings[stage] = round(before + time.monotonic() - start, 3)


class _Recorder(logging.Handler):
    """Copies each warning into the reports of the context that logged it."""

    def __init__(self, prints: bool) -> None:
        super().__init__(logging.WARNING)
        self.prints = prints

    def handle(self, record: logging.LogRecord) -> bool:
        """No filter applies, since a warning is recorded even while it is held from the screen."""
        recorder, reports = _keeping.get()
        for report in reports if recorder is self and record.levelno == logging.WARNING else ():
            report.warnings.append(record.getMessage())
        if self.prints and logging.lastResort:
            logging.lastResort.handle(record)
        return True


_keeping: ContextVar[tuple[_Recorder | None, Sequence[InputReport | Report]]] = ContextVar(
    "keeping", default=(None, ())
)


@contextlib.contextmanager
def keeping_warnings(reports: Sequence[InputReport | Report]) -> Iterator[None]:
    """Copy the warnings that the block and its tasks log into these reports.

    Only the outermost block adds a handler, since a thread that is logging can miss one while
    another is removed.
    """
    logger, (recorder, outer) = logging.getLogger("lidartools"), _keeping.get()
    with contextlib.ExitStack() as stack:
        if recorder is None:
            # Python prints warnings by default only while there is no handler at all. A library
            # user who has set up no logging must still see them, now that there is this one.
            logger.addHandler(recorder := _Recorder(prints=not logger.hasHandlers()))
            stack.callback(logger.removeHandler, recorder)
        stack.callback(_keeping.reset, _keeping.set((recorder, [*outer, *reports])))
        yield


def describe_error(error: Exception, subject: str) -> str:
    """An error as one line that names a file. Even a bug must not stop the other inputs."""
    if isinstance(error, LidarToolsError):
        return str(error)
    log.debug("%s", subject, exc_info=error)
    if isinstance(error, OSError | MemoryError):
        return f"{subject}: {str(error) or 'out of memory'}"
    return f"{subject}: unexpected {error!r}; -v shows where"


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 echo" or "2,368 echoes"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun == "echo" else "s")


def summary(reports: Sequence[InputReport], rasters: int, seconds: float) -> str:
    """One line with the totals of pulses, echoes, fallbacks, rasters and time."""
    total = {name: sum(report.counts[name] for report in reports) for name in _COUNTS}
    asides = {
        "silent_pulses": "with a return but no echo",
        "pulses_left_out": "more left out",
        "pulses_withheld": "more withheld",
    }
    aside = ", ".join(f"{total[name]:,} {words}" for name, words in asides.items() if total[name])
    return (
        f"{counted(total['pulses'], 'pulse')}{aside and f' ({aside})'}, "
        f"{counted(total['echoes'], 'echo')}, {counted(total['fallbacks'], 'fallback')}, "
        f"{counted(rasters, 'raster')}, {seconds:.1f} s"
    )


def log_totals(report: Report) -> None:
    """Log the totals of a run of several inputs. A single input has already logged its own."""
    if len(report.inputs) < 2:
        return
    statuses = Counter(each.status for each in report.inputs)
    tally = ", ".join(f"{number} {status}" for status, number in statuses.items())
    totals = summary(report.inputs, report.rasters_written, report.seconds)
    log.info("%d inputs (%s): %s", len(report.inputs), tally, totals)
    if report.failed:
        names = ", ".join(each.input for each in report.failed)
        log.error("%d of %d inputs failed: %s", len(report.failed), len(report.inputs), names)


def write_report(report: Report, path: StrPath) -> None:
    """Write a report as JSON."""
    facts = {"version": __version__, **dataclasses.asdict(report)}
    with written_whole(path) as partial:
        partial.write_text(json.dumps(facts, indent=2) + "\n")
