"""A hash of the source that a kernel's machine code depends on.

A kernel has its callees and global constants compiled into it, and they may come from any module
that its own imports. So the hash covers those modules, and what they import in turn.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
from collections.abc import Iterator
from pathlib import Path

# A function, a class or imports for type checkers, with the indented lines that follow.
_NOT_RUN_ON_LOADING = re.compile(
    r"\n(?:def |class |if TYPE_CHECKING:).*(?:\n[ \t)].*|\n\r?$)*", re.M
)
_COMMENT = re.compile("#.*")
_IMPORT = re.compile(r"(?:from +([\w.]+) +import|import)\b *(?=(\([^)]*|.*))")


def source_key(module: str, file: Path) -> bytes:
    """The hash for the kernels of one module. Raises `OSError` if its source can't be read.

    Imports are followed within lidartools and within the module's own package, which may be a
    plugin's. Other libraries are known by their versions.
    """
    homes = _import_root(__name__, Path(__file__)), _import_root(module, file)
    return _key(module, file, homes)


def _import_root(module: str, file: Path) -> Path:
    """The folder or file of the top-level package that a module belongs to."""
    depth = module.count(".") + (file.name == "__init__.py")
    return file.parents[depth - 1] if depth else file


@functools.cache
def _key(module: str, file: Path, homes: tuple[Path, ...]) -> bytes:
    files, seen, digest = [(module, file)], {module}, hashlib.sha256()
    for each in files:  # the list grows as imports are found
        content, imported = _read(*each, homes)
        digest.update(content)
        files += [(name, path) for name, path in imported.items() if name not in seen]
        seen.update(imported)
    return digest.digest()


@functools.cache
def _read(module: str, file: Path, homes: tuple[Path, ...]) -> tuple[bytes, dict[str, Path]]:
    """A module's hash, and the file of each module in `homes` that it imports."""
    text = file.read_bytes()
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    names = _imported_names(text.decode(errors="replace"), package)
    imported = {name: found for name in names if (found := _file_of(name, homes))}
    return hashlib.sha256(text).digest(), imported


@functools.cache
def _file_of(name: str, homes: tuple[Path, ...]) -> Path | None:
    """The source of the module with this full name, if there is one in `homes`."""
    package, _, last = name.rpartition(".")
    for owner, file in ((name, "__init__.py"), (package, f"{last}.py")):
        if (folder := _folder_of(owner, homes)) and file in _listing(folder):
            return folder / file
    return None


@functools.cache
def _folder_of(name: str, homes: tuple[Path, ...]) -> Path | None:
    """The folder of the package with this full name, if there is one in `homes`."""
    package, _, last = name.rpartition(".")
    if not package:
        return next((home for home in homes if home.name == name), None)
    parent = _folder_of(package, homes)
    return parent / last if parent and last in _listing(parent) else None


@functools.cache
def _listing(folder: Path) -> frozenset[str]:
    """A folder is listed once, since asking after each imported name would slow every start."""
    return frozenset(os.listdir(folder) if folder.is_dir() else ())  # noqa: PTH208


def _imported_names(text: str, package: str) -> Iterator[str]:
    """The full name of all that is imported when this code loads, and some that are not modules.

    Patterns are used because parsing each module would add 0.03 s to every start. They may also
    match a string, which only makes the hash cover more.
    """
    code = _COMMENT.sub("", _NOT_RUN_ON_LOADING.sub("", text)).replace("\\\n", " ")
    for source, listed in _IMPORT.findall(code):
        names = re.findall(r"[\w.]+", listed)
        if not source:
            yield from names
            continue
        with contextlib.suppress(ImportError):  # a relative import outside any package
            yield (base := importlib.util.resolve_name(source, package))
            yield from (f"{base}.{name}" for name in names)
