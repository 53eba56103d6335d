"""Which lines can be compared, and the difference of the ground where they overlap."""

import functools
import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lidartools.checking.cells import CellSums, Map
from lidartools.checking.ground import Ground, differences
from lidartools.checking.line import Line
from lidartools.crs import systems
from lidartools.crs.projection import HeightDatum
from lidartools.instrument.noise import robust_sd
from lidartools.runtime.progress import progress

log = logging.getLogger(__name__)

MAX_DIFFERENCE = 0.1  # in metres. A pair whose median or spread is greater gets a warning.
_DISAGREEMENT = (
    "the ground of {b} less that of {a} is {median_difference:+z.2f} m, "
    "with a spread of {spread:.2f} m"
)


@dataclass(frozen=True)
class Overlap:
    """Two lines that share ground."""

    a: int  # indices among the lines
    b: int
    figures: dict[str, Any]
    map: Map | None

    @property
    def size(self) -> float:
        """How much they differ. The spread counts, since a tilt may leave the median at 0."""
        return float(max(abs(self.figures["median_difference"]), self.figures["spread"]))


def comparable_pairs(lines: Sequence[Line]) -> list[tuple[int, int]]:
    """The pairs of lines that may share ground. Those that can't be compared are warned of."""
    tiles = {i: line.ground.tiles for i, line in enumerate(lines) if line.ground}
    planes = _by_plane(lines, tiles)
    if len(planes) > 1:
        unknown = "state the unknown with --assume-crs, or " * (None in planes)
        named = {
            system_name(crs) if crs else "an unknown system": each for crs, each in planes.items()
        }
        log.warning(
            "lines in different systems are not compared (%s); %schoose one with --to-crs",
            _listed(lines, "in", named),
            unknown,
        )
    pairs = []
    for members in planes.values():
        near = [(i, j) for i, j in itertools.combinations(members, 2) if tiles[i] & tiles[j]]
        datums = {i: lines[i].projection.height_datum for i in sorted(set().union(*near))}
        _warn_of_datums(lines, datums)
        pairs += [(i, j) for i, j in near if len({datums[i], datums[j]} - {None}) < 2]
    return sorted(pairs)


def system_name(crs: str) -> str:
    """A system's EPSG code, or else its name."""
    return crs if crs.startswith("EPSG:") else str(systems.parse(crs).name)


def _by_plane(lines: Sequence[Line], chosen: Iterable[int]) -> dict[str | None, list[int]]:
    """The lines that share each system of x and y, under the system of the first of them."""

    @functools.cache
    def same(*pair: str) -> bool:
        return systems.agree(*(systems.horizontal(systems.parse(each)) for each in pair))

    planes: dict[str | None, list[int]] = {}
    for i in chosen:
        crs = lines[i].projection.crs
        first = next((each for each in planes if each and crs and same(each, crs)), crs)
        planes.setdefault(first, []).append(i)
    return planes


def _warn_of_datums(lines: Sequence[Line], datums: Mapping[int, HeightDatum | None]) -> None:
    members = {datum: [i for i in datums if datums[i] == datum] for datum in datums.values()}
    stated = {datum.name: each for datum, each in members.items() if datum}
    if len(stated) > 1:
        log.warning(
            "lines on different height datums are not compared (%s); "
            "convert them with a --to-crs that has heights, such as EPSG:26911+5703",
            _listed(lines, "above", stated),
        )
    if stated and None in members:
        listed = _listed(lines, "above", {**stated, "a datum that is not stated": members[None]})
        log.warning("a difference between lines may be that of their height datums (%s)", listed)


def _listed(lines: Sequence[Line], preposition: str, kinds: Mapping[str, list[int]]) -> str:
    """Words such as "a.pls and 2 more in EPSG:32611; b.pls in EPSG:32612"."""
    parts = []
    for name, (first, *rest) in kinds.items():
        more = f" and {len(rest)} more" if rest else ""
        parts.append(f"{lines[first].figures['input']}{more} {preposition} {name}")
    return "; ".join(parts)


def find_overlaps(
    lines: Sequence[Line], pairs: Sequence[tuple[int, int]], map_pixels: int
) -> list[Overlap]:
    """Measure those of the pairs that do share ground."""
    overlaps = []
    with progress(len(pairs), "overlaps", "pairs") as advance:
        for i, j in pairs:
            a, b = lines[i], lines[j]
            if a.ground and b.ground and (found := _measure(a.ground, b.ground, map_pixels)):
                figures = {"a": a.figures["input"], "b": b.figures["input"], **found[0]}
                overlaps.append(Overlap(i, j, figures, found[1]))
                if overlaps[-1].size > MAX_DIFFERENCE:
                    log.warning("%s", _DISAGREEMENT.format(**figures))
            advance(1)
    return overlaps


def _measure(a: Ground, b: Ground, map_pixels: int) -> tuple[dict[str, Any], Map | None] | None:
    side = max(a.patch_side, b.patch_side)
    cells, parts = CellSums(side), []
    for x, y, steps in differences(a, b):
        cells.add(x, y, steps)
        parts.append(steps)
    if not len(steps := np.concatenate(parts)):
        return None
    median = float(np.median(steps))
    figures = {
        "median_difference": round(median, 4),
        "spread": round(robust_sd(steps - median), 4),
        "unit": "m",
        "patches": len(steps),
        "patch_side": side,
    }
    return figures, cells.map(map_pixels, means=True)
