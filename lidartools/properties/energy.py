"""How a pulse's returned energy is spread in time, from the samples that hold light.

Each sample's energy is taken to be spread evenly over its interval. Noise makes some of faint
foliage's samples negative, and they stay so, since dropping them would add energy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Floats, Integers
from lidartools.echoes import Echoes
from lidartools.jit import kernel, subkernel
from lidartools.properties.linear_energy import make_linear
from lidartools.properties.returned_light import returned_light
from lidartools.waveforms import Waveforms


class Profiles(NamedTuple):
    """The interval and energy of each sample that holds light, for a block of pulses.

    Pulse p has the samples from `offsets[p]` up to `offsets[p + 1]`, in order of time.
    """

    offsets: Integers
    start_ns: Floats
    length_ns: Floats
    energy: Floats


class _Segments(NamedTuple):
    """A block's segments, as `Waveforms` has them."""

    offsets: Integers  # of each pulse's first
    by_time: Integers  # their indices, with each pulse's in order of time
    channel: Integers  # -1 for an outgoing one
    start_ns: Floats
    spacing_ns: Floats
    sample_offsets: Integers


def profiles_of(
    waveforms: Waveforms, echoes: Echoes, parameters: NDArray[np.void], for_cover: bool = False
) -> Profiles:
    """Gather the light of each pulse that has an echo.

    `for_cover` makes energies comparable between heights, as `returned_light` describes, and
    applies any intensity tables.
    """
    light, gains = (
        returned_light(waveforms, echoes, parameters, for_cover),
        echoes.rows["gain"].copy(),
    )
    if for_cover:  # a channel's table already allows for its gain
        gains[
            make_linear(light, waveforms, parameters)[waveforms.sampling[echoes.rows["segment"]]]
        ] = 1
    pulse = np.repeat(np.arange(len(waveforms)), np.diff(waveforms.segment_offsets))
    channels = np.array([-1 if s.outgoing else s.channel for s in waveforms.samplings], np.int64)
    segments = _Segments(
        waveforms.segment_offsets,
        np.lexsort((waveforms.start_ns, pulse)),
        channels[waveforms.sampling],
        waveforms.start_ns,
        parameters["spacing_ns"][waveforms.sampling],
        waveforms.sample_offsets,
    )
    capacity = np.count_nonzero(light != 0)  # counting floats would hold the GIL
    profiles = Profiles(np.zeros(len(waveforms) + 1, np.int64), *np.empty((3, capacity)))
    _gather(echoes.rows, gains, light, segments, profiles)
    np.maximum.accumulate(profiles.offsets, out=profiles.offsets)  # for pulses without an echo
    return profiles


@kernel(allocates=False)
def _gather(echoes: Any, gains: Any, light: Any, segments: _Segments, profiles: Profiles) -> None:
    """Fill `profiles`. A moment that was recorded more than once is counted once.

    It is read from the channel of the nearest echo, which is the best record of that surface.
    """
    filled, reached_ns = 0, -np.inf
    for k in range(len(echoes)):
        echo, own = echoes[k], echoes[k].segment
        if echo.echo == 1:
            reached_ns = -np.inf
        until_ns = (echo.time_ns + echoes[k + 1].time_ns) / 2 if echo.echo < echo.echoes else np.inf
        # The echo's time has been corrected for its channel's delay and for the range reference.
        shift_ns = echo.time_ns - segments.start_ns[own] - echo.centre * segments.spacing_ns[own]
        for s in segments.by_time[segments.offsets[echo.pulse] : segments.offsets[echo.pulse + 1]]:
            if segments.channel[s] != segments.channel[own]:
                continue
            spacing, start_ns = segments.spacing_ns[s], segments.start_ns[s] + shift_ns
            samples = light[segments.sample_offsets[s] : segments.sample_offsets[s + 1]]
            for i in range(len(samples)):
                time_ns = start_ns + i * spacing
                if (
                    samples[i]
                    and reached_ns < time_ns <= until_ns
                    and filled < len(profiles.energy)
                ):
                    profiles.start_ns[filled] = time_ns - spacing / 2
                    profiles.length_ns[filled] = spacing
                    profiles.energy[filled] = samples[i] * spacing * gains[k]
                    filled, reached_ns = filled + 1, time_ns + spacing / 2
        profiles.offsets[echo.pulse + 1] = filled


@kernel
def time_at_fraction(profiles: Profiles, fractions: Floats) -> Floats:
    """The time by which this fraction of each pulse's energy had returned. NaN if it has none."""
    times_ns = np.empty(len(fractions))
    for pulse in range(len(fractions)):
        remaining = fractions[pulse] * _energy_before(profiles, pulse, np.inf)
        times_ns[pulse] = np.nan
        for i in range(profiles.offsets[pulse], profiles.offsets[pulse + 1]):
            if profiles.energy[i] > 0:
                part = min(remaining / profiles.energy[i], 1.0)
                times_ns[pulse] = profiles.start_ns[i] + part * profiles.length_ns[i]
                if remaining <= profiles.energy[i]:
                    break
            remaining -= profiles.energy[i]
    return times_ns


@kernel
def fraction_at_time(profiles: Profiles, times_ns: Floats) -> Floats:
    """The fraction of each pulse's energy that had returned by this time."""
    fractions = np.empty(len(times_ns))
    for pulse in range(len(fractions)):
        total = _energy_before(profiles, pulse, np.inf)
        fractions[pulse] = _energy_before(profiles, pulse, times_ns[pulse]) / total
    return np.clip(fractions, 0.0, 1.0)


@subkernel
def _energy_before(profiles: Profiles, pulse: int, time_ns: float) -> float:
    energy = 0.0
    for i in range(profiles.offsets[pulse], profiles.offsets[pulse + 1]):
        part = (time_ns - profiles.start_ns[i]) / profiles.length_ns[i]
        energy += profiles.energy[i] * min(max(part, 0.0), 1.0)
    return energy
