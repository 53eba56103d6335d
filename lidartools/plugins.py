"""Readers, fitters, codecs and raster writers by name: ours, and other packages' entry points."""

import functools
import logging
import pkgutil
from typing import Any

from lidartools.errors import UsageError

log = logging.getLogger(__name__)


class Registry:
    """The things of one kind. Other packages add theirs to the group `lidartools.<kind>s`."""

    def __init__(self, kind: str, built_in: dict[str, str]) -> None:
        self.kind = kind
        self.built_in = built_in  # name to "module:attribute", imported on use

    @functools.cached_property
    def plugins(self) -> dict[str, Any]:
        """What other packages offer. A plugin that fails to load costs a warning."""
        from importlib.metadata import entry_points

        found = {}
        for entry in entry_points(group=f"lidartools.{self.kind}s"):
            try:
                found[entry.name] = entry.load()
            except (Exception, SystemExit) as error:
                log.warning("the %s plugin %r is broken: %r", self.kind, entry.name, error)
        return found

    def load(self, name: str) -> Any:
        """The thing of that name."""
        if name in self.built_in:
            return pkgutil.resolve_name(self.built_in[name])
        if name in self.plugins:
            return self.plugins[name]
        known = ", ".join([*self.built_in, *self.plugins])
        raise UsageError(f"there is no {self.kind} {name!r}; choose from {known}")
