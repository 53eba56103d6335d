"""The list of every entry that the commands can need, which `compile` leaves in the cache.

With it, finding that all is built takes no more than reading the entries. Each version of the
source and each kind of CPU has its own list.
"""

import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import numba

from lidartools.jit.cache import fingerprint, read_entry, write_entry

INTERPRETED = bool(cast(Any, numba.config).DISABLE_JIT)


def inventory_path(folder: Path) -> Path:
    """Where this installation's list goes, for this machine's CPU."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    return folder / f"inventory-{fingerprint(digest.hexdigest())}"


def write_inventory(path: Path, entries: Iterable[str]) -> None:
    """Record that these entries are all that is needed."""
    write_entry(path, "\n".join(sorted(entries)).encode())


def built_entries(path: Path) -> list[str]:
    """The entries in a list. There are none unless it and all of them are there and sound."""
    try:
        entries = read_entry(path).decode().split()
        for entry in entries:
            read_entry(path.with_name(entry))
    except (OSError, zlib.error):
        return []
    return entries
