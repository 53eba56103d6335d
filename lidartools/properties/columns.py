"""`Columns`: the calculations behind the properties that `registry.py` lists."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Floats, Integers
from lidartools.echoes import UNCLASSIFIED, Echoes
from lidartools.properties import energy, linear_energy, radiometry
from lidartools.properties.denoise import without_noise
from lidartools.properties.geometry import along_beam
from lidartools.properties.registry import find_property
from lidartools.properties.scan_angle import scan_angles
from lidartools.runtime.once import computed_once
from lidartools.settings import Settings
from lidartools.waveforms import METRES_PER_NS, Waveforms

if TYPE_CHECKING:
    from lidartools.crs import Projection
    from lidartools.terrain.model import Terrain

Result = TypeVar("Result")
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class Positions(NamedTuple):
    """Points in the output's coordinate system."""

    x: Floats
    y: Floats
    z: Floats


@dataclass
class Columns:
    """One block's echoes, and what can be derived from them.

    Each public member has a value for each echo, which is NaN where it is undefined. Nothing is
    computed until it is asked for, and what several properties share is computed once.
    """

    waveforms: Waveforms
    echoes: Echoes
    projection: "Projection"
    settings: Settings
    parameters: NDArray[np.void]  # a row for each sampling, with its baseline and noise in counts
    has_outgoing: bool = True  # whether the flight records its outgoing pulses
    terrain: "Terrain | None" = None
    course: Floats = dataclasses.field(default_factory=lambda: np.full(3, np.nan))  # the flight's
    _shared: dict[object, Any] = dataclasses.field(default_factory=dict)

    def table(self, names: Iterable[str]) -> dict[str, NDArray[Any]]:
        """These properties. With `denoise` and a terrain, the rows of noise are left out."""
        table = {name: find_property(name).function(self) for name in dict.fromkeys(names)}
        if self.terrain and self.settings.denoise:
            return without_noise(table, self.pulse_index, self.classification)
        return table

    def shared(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(self, *arguments)`, which is computed only the first time."""
        if function not in self._shared:
            self._shared[function] = function(self, *arguments)
        return self._shared[function]

    def field(self, name: str) -> NDArray[Any]:
        """A field of `echoes.ECHO`, as the fitter gave it."""
        return np.ascontiguousarray(self.echoes.rows[name])

    def attribute(self, name: str) -> NDArray[Any]:
        """What the file says of each echo's pulse, in the reader's own type, or else NaN."""
        if name not in self.waveforms.attributes:
            return np.full(len(self.echoes), np.nan)
        return self.waveforms.attributes[name][self.pulse_index]

    @computed_once
    def pulse_index(self) -> Integers:
        """The index of each echo's pulse in the block."""
        return self.echoes.rows["pulse"].astype(np.int64)

    @computed_once
    def sampling_index(self) -> NDArray[np.int32]:
        """The index of each echo's sampling in `waveforms.samplings`."""
        return self.waveforms.sampling[self.echoes.rows["segment"]]

    def channel(self) -> NDArray[np.int32]:
        channels = np.array([s.channel for s in self.waveforms.samplings], np.int32)
        return channels[self.sampling_index]

    # Geometry

    @computed_once
    def trigger_ns(self) -> Floats:
        return self.echoes.rows["time_ns"] - self.echoes.rows["rise_ns"]

    @computed_once
    def time_ns(self) -> Floats:
        """The time at which an echo is placed: that of its peak or of its trigger."""
        return self.trigger_ns if self.settings.position == "trigger" else self.field("time_ns")

    def position_at(self, pulses: Integers, times_ns: Floats) -> Positions:
        x, y, z = (np.empty(len(pulses)) for _ in "xyz")
        along_beam(self.waveforms.anchor, self.waveforms.step, pulses, times_ns, x, y, z)
        return Positions(*self.projection.project(x, y, z))

    @computed_once
    def position(self) -> Positions:
        return self.position_at(self.pulse_index, self.time_ns)

    @computed_once
    def trigger_position(self) -> Positions:
        return self.position_at(self.pulse_index, self.trigger_ns)

    @computed_once
    def metres_per_ns(self) -> Floats:
        return self.projection.metres_per_ns(self.waveforms)[self.pulse_index]

    def range_m(self, times_ns: Floats) -> Floats:
        """The distance from the scanner at these times after the anchor."""
        return (self.waveforms.anchor_ns[self.pulse_index] + times_ns) * self.metres_per_ns

    def range_error(self) -> NDArray[np.float32]:
        return (self.echoes.rows["time_error_ns"] * self.metres_per_ns).astype(np.float32)

    def scan_angle(self) -> NDArray[np.float32]:
        angles = scan_angles(self.waveforms, self.projection.units, self.course)
        return angles.astype(np.float32)[self.pulse_index]

    def depth_m(self) -> Floats:
        """The sd of the depth of each echo's surface, from how much wider it is than the pulse."""
        sigma_ns = (self.parameters["sigma"] * self.parameters["spacing_ns"])[self.sampling_index]
        excess = (self.echoes.rows["fwhm_ns"] / FWHM_PER_SIGMA) ** 2 - sigma_ns**2
        return np.sqrt(np.maximum(excess, 0)) * METRES_PER_NS

    # The terrain. Without one, no echo has a height or a class.

    @computed_once
    def _heights_and_classes(self) -> tuple[Floats, NDArray[np.uint8]]:
        if not self.terrain:
            return np.full(len(self.echoes), np.nan), np.full(
                len(self.echoes), UNCLASSIFIED, np.uint8
            )
        return self.terrain.place(*self.position, self.pulse_index)

    def height(self) -> NDArray[np.float32]:
        return self._heights_and_classes[0].astype(np.float32)

    @property
    def classification(self) -> NDArray[np.uint8]:
        return self._heights_and_classes[1]

    # Radiometry

    def amplitude(self) -> NDArray[np.float32]:
        """Counts above the baseline or, with `lookup`, the intensity table's value at the peak."""
        rows = self.echoes.rows
        amplitude = np.array(rows["amplitude"])
        if self.settings.lookup:
            for index in np.unique(self.sampling_index):
                these = self.sampling_index == index
                raw_counts = (
                    amplitude[these] / rows["gain"][these] + self.parameters["baseline"][index]
                )
                table = self.waveforms.samplings[index].intensity_table
                amplitude[these] = radiometry.look_up(table, raw_counts)
        return amplitude

    @computed_once
    def backscatter(self) -> Floats:
        rows, outgoing = self.echoes.rows, self.echoes.outgoing
        return radiometry.backscatter(
            self.settings.calibration,
            self.range_m(self.trigger_ns),
            rows["amplitude"],
            rows["fwhm_ns"],
            outgoing["amplitude"][self.pulse_index],
            outgoing["fwhm_ns"][self.pulse_index],
        )

    def cross_section(self) -> Floats:
        stated = np.array([s.scanner.divergence_mrad for s in self.waveforms.samplings])
        divergence_mrad = np.where(stated > 0, stated, np.nan)[self.sampling_index]
        footprint_m2 = radiometry.footprint_m2(self.range_m(self.trigger_ns), divergence_mrad)
        return self.backscatter * footprint_m2

    def reflectance(self) -> Floats:
        """The echo's linear energy, times its range squared, over the outgoing pulse's."""
        block = self.waveforms, self.echoes, self.parameters
        returned, emitted = linear_energy.of_echoes(*block), linear_energy.of_outgoing(*block)
        range_m = self.range_m(self.field("time_ns"))
        return returned * np.where(range_m > 0, range_m, np.nan) ** 2 / emitted[self.pulse_index]

    # Properties of a whole pulse. Each of the pulse's echoes gets the same value.

    def complexity(self) -> Floats:
        """The knots that a linear spline needs to follow the waveform to within its noise."""
        from lidartools.codecs.fri.complexity import knots_needed

        return knots_needed(self.waveforms, self.parameters["noise"])[self.pulse_index]

    def height_at_energy(self, fraction: float) -> Floats:
        """The elevation below which this fraction of the pulse's returned energy lies."""
        pulses = np.arange(len(self.waveforms))
        # A beam that points down reaches the lowest surfaces last, and one that points up first.
        z_after_last = self.position_at(pulses, self._of_last_echo(self.time_ns) + 1).z
        points_up = z_after_last > self._of_last_echo(self.position.z)
        fractions = np.where(points_up, fraction, 1 - fraction)
        times_ns = energy.time_at_fraction(self._profiles, fractions)
        return self.position_at(pulses, times_ns).z[self.pulse_index]

    def relative_height(self, fraction: float) -> Floats:
        """The RH metric: `height_at_energy` above the last echo, which stands for the ground."""
        if self.projection.units is None:  # without positions, the beam is taken to point down
            times_ns = energy.time_at_fraction(
                self._profiles, np.full(len(self.waveforms), 1 - fraction)
            )
            before_ground_ns = self._of_last_echo(self.time_ns) - times_ns
            return before_ground_ns[self.pulse_index] * self.metres_per_ns
        ground_z = self._of_last_echo(self.position.z)[self.pulse_index]
        return self.height_at_energy(fraction) - ground_z

    def energy_at_height(self, fraction: float) -> Floats:
        """The share of the energy between the first trigger and this far towards the last end."""
        rows = self.echoes.rows
        if fraction in (0, 1):  # the faint tails beyond the two ends count as lying between them
            return np.full(len(rows), fraction)
        top_ns = self._of_echo_number(1, self.trigger_ns)
        bottom_ns = self._of_last_echo(rows["time_ns"] + rows["fall_ns"])
        times_ns = top_ns + fraction * (bottom_ns - top_ns)
        return energy.fraction_at_time(self._profiles, times_ns)[self.pulse_index]

    @computed_once
    def _profiles(self) -> energy.Profiles:
        return energy.profiles_of(self.waveforms, self.echoes, self.parameters)

    def _of_last_echo(self, values: Floats) -> Floats:
        return self._of_echo_number(self.echoes.rows["echoes"], values)

    def _of_echo_number(self, number: int | Integers, values: Floats) -> Floats:
        """For each pulse, the value of its echo with this number. NaN if it has no echoes."""
        chosen = self.echoes.rows["echo"] == number
        of_pulse = np.full(len(self.waveforms), np.nan)
        of_pulse[self.pulse_index[chosen]] = values[chosen]
        return of_pulse
