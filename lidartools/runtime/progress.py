"""A progress bar on stderr. It is shown only on a terminal, and not with `--quiet`."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator

from lidartools.runtime.lanes import in_a_lane


@contextlib.contextmanager
def progress(
    total: int, label: str, unit: str = "pulses", shown: bool = True
) -> Iterator[Callable[[int], object]]:
    """Show a bar during the block, and give a function that advances it by an amount.

    Tasks that run side by side have no bars, which would fill the screen.
    """
    wanted = (
        shown and not in_a_lane() and logging.getLogger("lidartools").isEnabledFor(logging.INFO)
    )
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=f" {unit}", unit_scale=True, leave=False) as bar:
        yield bar.update
