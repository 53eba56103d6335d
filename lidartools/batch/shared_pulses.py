"""Finding the pulses that a mosaic's tiles have in common, so that each counts once.

A survey is cut into tiles by its points, so a slanting pulse can have points in two of them. Each
tile then holds its whole waveform. The pulse is left to the first tile, in the mosaic's order.

Only a pulse whose beam reaches another tile, at a time when that tile was scanned, can be shared.
Each tile lists those border pulses in a scratch file, for the later tiles to compare with theirs.
"""

import contextlib
import functools
import itertools
import secrets
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lidartools._typing import Bytes, Floats, Integers, Mask
from lidartools.extents import return_times
from lidartools.flight import FROM_POINTS, Flight, FlightHeader, has_tag, source_ids
from lidartools.raster.tile_store import ScratchError
from lidartools.runtime.lanes import wait_for
from lidartools.waveforms import Excerpt, Waveforms

# Two records are of one pulse if they have the same samples, channel and source ID, and if their
# times and their anchors are this close. Each tile works out the anchor from a point of its own.
_SAME_TIME_S, _SAME_PLACE_NS = 1e-6, 2.0
_MARGIN_NS = 20.0  # a vendor's point may lie a little beside its beam, or beyond its samples
_BATCH_PULSES = 1 << 18  # compared at once, which takes about 50 MB
_BORDER = np.dtype(
    [
        ("pulse", "i8"),
        ("checksum", "u4"),  # of its channel and samples
        ("source_id", "u4"),
        ("gps_time", "f8"),
        ("anchor", "f8", 3),
        ("ns_length", "f8"),  # how far its beam travels in a ns, in the file's units
    ]
)

# Applies a function to each of a flight's blocks, as `map_blocks` does.
BlockMap = Callable[[Callable[[Waveforms], Any]], contextlib.AbstractContextManager[Iterable[Any]]]


@dataclass(eq=False)
class Tile:
    """One flight of a mosaic, whose pulses were found from points."""

    box: Floats  # the least x, y, z and time of its points, and then the greatest
    border: Path = field(init=False)  # the list of its border pulses
    listed: threading.Event = field(default_factory=threading.Event)  # once that is complete

    @staticmethod
    def of(header: FlightHeader) -> "Tile | None":
        """The flight as a tile, or None if it is of a kind that shares no pulses."""
        if not (has_tag(header, FROM_POINTS) and header.bounds and header.gps_times):
            return None
        times = header.gps_times + np.array([-_SAME_TIME_S, _SAME_TIME_S])
        return Tile(np.column_stack([np.reshape(header.bounds, (2, 3)), times]))

    def find_repeats(
        self, flight: Flight, tiles: Sequence["Tile"], each_block: BlockMap, scratch: Path
    ) -> Bytes | None:
        """A bit for each of the flight's pulses, which is set if an earlier tile has that pulse.

        None means no such pulse. `tiles` are the mosaic's, in order. The earlier ones must have
        been started, since this waits for their lists.
        """
        place, boxes = tiles.index(self), np.array([tile.box for tile in tiles])
        others = np.flatnonzero(_overlap(self.box[:, 3:], boxes[:, :, 3:]))
        if not len(others := others[others != place]):
            return None
        self.border = scratch / f"{secrets.token_hex(8)}.border"
        search = functools.partial(_border_pulses, boxes[others])
        reached = np.zeros(len(others), bool)
        with _blaming(scratch):
            self.border.touch()
        with each_block(search) as results:
            for pulses, touched in results:
                pulses["source_id"] = source_ids(flight, pulses["pulse"])
                reached |= touched
                # "r+b" can't make the file anew, so a list that has been cleared away is noticed.
                with _blaming(scratch), self.border.open("r+b") as file:
                    file.seek(0, 2)
                    file.write(pulses.tobytes())
        self.listed.set()
        earlier = [tiles[number] for number in others[reached & (others < place)]]
        for tile in earlier:
            wait_for(tile.listed)
        repeats = np.zeros(len(flight) // 8 + 1, np.uint8)
        with _blaming(scratch):
            for numbers in _in_common(self.border, [tile.border for tile in earlier]):
                np.bitwise_or.at(repeats, numbers >> 3, (1 << (numbers & 7)).astype(np.uint8))
        return repeats if repeats.any() else None


def without_repeats(block: Waveforms, repeats: Bytes) -> Waveforms:
    """The block's other pulses."""
    return only_pulses(block, repeats[block.number >> 3] >> (block.number & 7) & 1 == 0)


def only_pulses(block: Waveforms, kept: Mask) -> Waveforms:
    """Some of a block's pulses. Their surroundings stay, so their echoes are as they were."""
    if kept.all():
        return block
    if isinstance(block, Excerpt):
        return block.select(kept)
    return Excerpt(**vars(block.select(kept)), surroundings=block)


def _overlap(one: Floats, other: Floats) -> Mask:
    """Whether boxes overlap. The last two axes of each are (least and greatest, coordinate)."""
    apart = (one[..., 0, :] > other[..., 1, :]) | (one[..., 1, :] < other[..., 0, :])
    return np.asarray(~apart.any(axis=-1))


def _border_pulses(boxes: Floats, block: Waveforms) -> tuple[np.ndarray, Mask]:
    """What a worker runs: the pulses that reach any of these boxes, and which boxes are reached."""
    ends = block.anchor + return_times(block)[:, :, None] * block.step
    ns_length, times = np.linalg.norm(block.step, axis=1), np.nan_to_num(block.gps_time)
    margin = _MARGIN_NS * ns_length[:, None]
    low = np.column_stack([ends.min(axis=0) - margin, times])
    high = np.column_stack([ends.max(axis=0) + margin, times])
    whole = np.array([low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)])
    reached, on_border = _overlap(whole, boxes), np.zeros(len(block), bool)
    extents = np.stack([low, high], axis=1)
    for index in np.flatnonzero(reached):
        inside = _overlap(extents, boxes[index])
        reached[index], on_border = inside.any(), on_border | inside
    on_border &= np.isfinite(ends).all(axis=(0, 2))
    chosen = block.select(on_border)
    pulses = np.zeros(len(chosen), _BORDER)
    pulses["pulse"], pulses["anchor"] = chosen.number, chosen.anchor
    pulses["gps_time"], pulses["ns_length"] = times[on_border], ns_length[on_border]
    first_sampling = chosen.sampling[chosen.segment_offsets[:-1]]
    channels = np.array([s.channel for s in block.samplings], int)[first_sampling].tolist()
    edges = itertools.pairwise(chosen.sample_offsets[chosen.segment_offsets].tolist())
    pulses["checksum"] = [
        zlib.crc32(chosen.samples[start:stop].data, channel)
        for (start, stop), channel in zip(edges, channels, strict=True)
    ]
    return pulses, reached


def _in_common(border: Path, earlier: Sequence[Path]) -> Iterator[Integers]:
    """The numbers of the pulses in one list that are also in any of the earlier ones."""
    if not earlier:
        return
    from scipy.spatial import KDTree  # it is slow to load, and most runs have no tiles

    for own in _batches(border):
        reach = _SAME_PLACE_NS * float(np.median(own["ns_length"]))
        keys = _keys(own, reach)
        for theirs in itertools.chain.from_iterable(map(_batches, earlier)):
            theirs = theirs[np.isin(theirs["checksum"], own["checksum"])]
            if len(theirs):
                tree = KDTree(_keys(theirs, reach), balanced_tree=False)
                yield own["pulse"][tree.query(keys, p=np.inf, distance_upper_bound=1)[0] < 1]


def _keys(pulses: np.ndarray, reach: float) -> Floats:
    """A row for each pulse, scaled so that two records of one pulse differ by under 1 in all."""
    exact = [pulses["checksum"], pulses["source_id"]]
    return np.column_stack([*exact, pulses["gps_time"] / _SAME_TIME_S, pulses["anchor"] / reach])


def _batches(border: Path) -> Iterator[np.ndarray]:
    with border.open("rb") as file:
        while data := file.read(_BATCH_PULSES * _BORDER.itemsize):
            yield np.frombuffer(data, _BORDER)


@contextlib.contextmanager
def _blaming(scratch: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"can't list pulses here: {error.strerror}; --scratch names another folder"
        raise ScratchError(scratch, cause) from error
