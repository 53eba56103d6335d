"""The errors that are the user's to mend. Each message is one or two lines, with no traceback."""

import os


class LidarToolsError(Exception):
    """Something that the user can put right. The command exits with status 1."""


class UsageError(LidarToolsError, ValueError):
    """A wrong option, product or config key. The command exits with status 2."""


class FileError(LidarToolsError):
    """A file that can't be read or written, and the cause."""

    def __init__(self, path: str | os.PathLike[str], cause: str) -> None:
        super().__init__(os.fspath(path), cause)
        self.path = os.fspath(path)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"
