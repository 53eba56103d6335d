"""System responses as flat arrays, from which a kernel reads the shape residual of any echo.

An echo is its shape plus a residual (see `SystemResponse`). The residual is tabulated for several
widths of echo, and for several places of its centre between two samples, its phases. Each row has
a value for each sample, so that eight can be loaded at once. Kernels interpolate between rows.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Floats
from lidartools.decomposition.channel_model import MAX_REACH, STEPS, SystemResponse
from lidartools.jit import inline
from lidartools.jit.simd import LANES, Lanes, first_above, load

# The parts that are tabulated: what is within the peak, what is behind it, and their sum.
SKEW, RINGING, WHOLE = 0, 1, 2
PHASE_BITS = 3
PHASES = 2**PHASE_BITS
# In the response's sigmas. They start close together, since a little blur changes the skew most.
WIDTHS = tuple(math.cosh(0.26 * k) for k in range(16))
_WIDTHS = np.array(WIDTHS)
_PER_WIDTH = 1 / np.diff(_WIDTHS)
_NEXT_WIDTHS = np.array([*WIDTHS[1:-1], np.inf, np.inf], np.float32)  # two vectors
BLUR_SIGMAS = 3.5  # a widened residual reaches this many of its echo's sigmas further each way

# A peak that stands on ringing must exceed so many sds of its scatter, plus this share of it.
# Both were chosen by trial against RIEGL's own echoes over open ground.
RINGING_SDS, RINGING_SHARE = 3.0, 0.25
# The measured scatter is that of the narrowest examples, about their own fits, so echoes at large
# scatter this many times more.
SCATTER_FACTOR = 2.0
# A receiver whose residual is this large counts as real, and has at least the second scatter. An
# ideal one has the third, which covers the fitters' own float32 arithmetic and early stops.
REAL_RESIDUAL, REAL_SCATTER, IDEAL_SCATTER = 0.03, 0.005, 0.001

# A row for each response. Times are in samples.
RESPONSE_PARAMETERS = np.dtype(
    [
        ("number", "i8"),  # the row's own index
        ("max_height", "f8"),  # a segment with a higher sample uses the next row
        ("sigma", "f8"),
        ("scatter", "f8"),  # the sd of an echo about the response, as a share of its amplitude
        ("width_scatter", "f8"),  # the relative sd of its width
        ("distortion", "f8"),  # from 0 for an ideal receiver to 1 for a real one
        ("max_residual", "f8"),  # the greatest size of the shape residual; 0 if it has no rows
        # Where its rows are in `ResponseTables.values`. LANES zeros lie before and after each.
        ("residual_rows", "i8"),
        ("uncertainty_row", "i8"),  # the ringing's uncertainty at each delay from 0 to `tail`
        ("row_length", "i8"),
        ("row_lead", "i8"),  # how many of a row's samples come before the peak
        ("tail", "i8"),  # how far behind its peak the response itself reaches
    ],
    align=True,
)


class ResponseTables(NamedTuple):
    """Every response of a flight."""

    rows: Any  # a record array of RESPONSE_PARAMETERS
    values: NDArray[np.float32]


class Placement(NamedTuple):
    """Where one echo's residual is in the tables, and which samples it covers."""

    row: int  # the index in `values` at which its row starts
    row_step: int  # from there to the next phase
    first: int  # the sample that the row starts at
    length: int  # of the row
    later: float  # how far the echo is towards the next phase, from 0 to 1
    wider: float  # and towards the next width
    per_sigma: float  # how fast `wider` grows with the echo's sigma
    start: int  # a multiple of LANES
    stop: int


def tabulate(responses: Sequence[SystemResponse], remove_ringing: bool) -> ResponseTables:
    """Tabulate responses. Ringing that is not to be removed is left out of them."""
    rows = np.zeros(len(responses), RESPONSE_PARAMETERS).view(np.recarray)
    values = [np.zeros(2 * LANES, np.float32)]  # an empty row, for echoes with no residual
    for number, (row, response) in enumerate(zip(rows, responses, strict=True)):
        row["number"], row["max_height"] = number, response.max_height
        row["sigma"], row["width_scatter"] = response.sigma, response.width_scatter
        row["max_residual"] = np.abs(response.shape_residual).max()
        row["distortion"] = min(row["max_residual"] / REAL_RESIDUAL, 1)
        least = math.hypot(IDEAL_SCATTER, REAL_SCATTER * row["distortion"])
        row["scatter"] = math.hypot(SCATTER_FACTOR * response.peak_scatter, least)
        if not row["max_residual"]:
            continue
        share = response.ringing_share
        ringing = response.shape_residual * share * remove_ringing
        skew = response.shape_residual * (1 - share)
        table, row["row_lead"] = _widen(response, skew, ringing)
        row["row_length"], row["tail"] = table.shape[-1] - LANES, response.times[-1]
        row["residual_rows"] = sum(map(len, values))
        row["uncertainty_row"] = row["residual_rows"] + table.size
        uncertainty = RINGING_SDS * response.scatter + RINGING_SHARE * np.abs(ringing)
        uncertainty = (uncertainty * share * remove_ringing)[response.times >= 0][::STEPS]
        values += [table.ravel(), np.pad(uncertainty, (0, LANES)).astype(np.float32)]
    return ResponseTables(rows, np.concatenate(values))


def _widen(
    response: SystemResponse, skew: Floats, ringing: Floats
) -> tuple[NDArray[np.float32], int]:
    """The parts' rows, by part, width, phase and sample, and how many samples lead the peak."""
    margin = min(math.ceil(BLUR_SIGMAS * WIDTHS[-1] * response.sigma), MAX_REACH)
    length = len(response.times) // STEPS + 2 * margin
    size = -(-(length + 1) // 64) * 64 * STEPS  # of a kind that is quick to transform
    # A wider echo is the response blurred by a Gaussian, so its spectrum is their product. Padding
    # that spectrum with zeros interpolates it to PHASES points in each sample.
    widths, omega = np.array(WIDTHS)[:, None], 2 * np.pi * np.fft.rfftfreq(size, 1 / STEPS)
    exponent = np.minimum(0.5 * response.sigma**2 * (widths**2 - 1) * omega**2, 30)
    spectra = np.fft.rfft(np.pad([skew, ringing], [(0, 0), (margin * STEPS, 0)]), size)
    spectra = spectra[:, None] * (widths * np.exp(-exponent))  # a wider echo has more energy
    fine = np.fft.irfft(spectra, size * PHASES // STEPS) * (PHASES // STEPS)
    table = np.zeros((3, len(WIDTHS), PHASES + 1, length + LANES), np.float32)
    for phase in range(PHASES + 1):
        table[:WHOLE, :, phase, 1:length] = fine[..., PHASES - phase :: PHASES][..., : length - 1]
    table[WHOLE] = table[SKEW] + table[RINGING]
    return table, margin - int(response.times[0])


@inline
def place_residual(response: Any, part: int, centre: float, sigma: float, n: int) -> Placement:
    """Find the residual of an echo with this centre and sigma, in a run of n samples."""
    if response.max_residual == 0 or not -response.row_length < centre < n + response.row_lead:
        return Placement(LANES, 0, 0, 0, 0.0, 0.0, 0.0, 0, 0)
    per_sigma = 1 / response.sigma
    ratio = sigma * per_sigma
    width = first_above(load(_NEXT_WIDTHS, 0), ratio)
    if width == LANES:
        width += first_above(load(_NEXT_WIDTHS, LANES), ratio) % LANES
    per_ratio = _PER_WIDTH[width]
    wider = (ratio - _WIDTHS[width]) * per_ratio
    per_ratio = per_ratio if 0 <= wider <= 1 else 0.0
    wider = min(max(0.0, wider), 1.0)
    fine = math.floor(centre * PHASES)
    whole, phase = fine >> PHASE_BITS, fine & (PHASES - 1)
    row_step, first = response.row_length + LANES, whole - response.row_lead
    row = (part * len(WIDTHS) + width) * (PHASES + 1) + phase
    blur = BLUR_SIGMAS * (_WIDTHS[width + 1] if width else 0.0) * response.sigma
    start = max(first, int(centre - max(blur, 5 * response.sigma)), 0)
    stop = min(first + response.row_length, int(centre + blur) + response.tail, n)
    # Start on a multiple of LANES: a load that straddles two recent stores stalls the processor.
    return Placement(
        response.residual_rows + row * row_step,
        row_step,
        first,
        response.row_length,
        centre * PHASES - fine,
        wider,
        per_ratio * per_sigma,
        start & -LANES,
        stop if stop > start else 0,
    )


@inline
def smooth_residual_at(values: Any, placed: Placement, i: int) -> Lanes:
    """The residual at eight samples from i, by the nearest phase, which is enough for ringing."""
    narrow_at = placed.row + i - placed.first + placed.row_step * (placed.later > 0.5)
    narrow = load(values, narrow_at)
    return narrow + placed.wider * (
        load(values, narrow_at + (PHASES + 1) * placed.row_step) - narrow
    )


@inline
def residual_at(values: Any, placed: Placement, i: int) -> tuple[Lanes, Lanes, Lanes]:
    """The residual at eight samples from i, and how it grows with the echo's centre and sigma."""
    narrow_at = placed.row + min(max(i - placed.first, -LANES), placed.length)  # or on the zeros
    wide_at = narrow_at + (PHASES + 1) * placed.row_step
    narrow, wide = load(values, narrow_at), load(values, wide_at)
    narrow_step = load(values, narrow_at + placed.row_step) - narrow
    wide_step = load(values, wide_at + placed.row_step) - wide
    narrow += placed.later * narrow_step
    widening = wide + placed.later * wide_step - narrow
    by_centre = (narrow_step + placed.wider * (wide_step - narrow_step)) * PHASES
    return narrow + placed.wider * widening, by_centre, widening * placed.per_sigma
