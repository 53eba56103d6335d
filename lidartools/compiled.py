"""`@kernel`: the one way that code is compiled here, with a cache that can be trusted.

numba's own cache raises where no folder is writable, misses edits to callees in other files,
and can mix up entries when array jobs fill it at once. Here an entry is one file, named by a
hash of all that the machine code depends on, and a missing or damaged entry costs a compile.

`NUMBA_DISABLE_JIT=1` runs kernels interpreted, and `NUMBA_BOUNDSCHECK=1` checks their indices.
"""

import contextlib
import copy
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from lidartools([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function on its first call. It releases the GIL, and divides as NumPy does.

    `options` are those of `numba.njit`. A kernel must be defined at the top of its module and
    must not take other kernels as arguments: those can't be cached.
    """
    if function is None:
        return functools.partial(kernel, **options)
    defaults = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = cast(Any, numba.njit)(**{**defaults, **options})(function)
    if dispatcher is not function:
        dispatcher._cache = _Cache(function)
    return dispatcher


def inner(function: Function, **options: Any) -> Function:
    """A part of kernels that allocates nothing, and so need not count references to arrays.

    It is compiled into each kernel that calls it. Called from Python, it runs interpreted.
    It must not return an array, even in a tuple: that needs `expanded`.
    """
    options |= {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, register_jitable(pipeline_class=_PartCompiler, **options)(function))


def inline(function: Function) -> Function:
    """An `inner` function that is small and hot enough to be copied into its callers."""
    return inner(function, forceinline=True)


def expanded(function: Function) -> Function:
    """A part whose source becomes its caller's, so that it can return arrays and records."""
    return inner(function, inline="always")


class _PartCompiler(compiler.Compiler):
    """Compiles a part only as far as LLVM code, for kernels to link.

    numba would optimise and assemble each function anew with all that it calls, once for every
    level of calls above it. That more than doubles the time of a first run.
    """

    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        library = self.state.library = codegen.create_library(func.__qualname__)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        library._codegen = copy.copy(codegen)
        library._codegen.set_env = lambda name, environment: None
        return super().compile_extra(func)


@functools.cache
def cache_folder() -> Path | None:
    """The first usable of $LIDARTOOLS_CACHE, the user's cache folder and a temporary one."""
    if named := os.environ.get("LIDARTOOLS_CACHE"):
        with contextlib.suppress(OSError):
            Path(named).mkdir(parents=True, exist_ok=True)
            return Path(named)
    for default in (_user_cache, _temporary_cache):
        with contextlib.suppress(OSError, RuntimeError):
            folder = default()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Entries are code, so nobody else may be able to put one there.
            status = folder.lstat()
            private = status.st_uid == os.getuid() and not status.st_mode & 0o022
            if private and os.access(folder, os.W_OK):
                return folder
    return None


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lidartools"


def _temporary_cache() -> Path:
    return Path(tempfile.gettempdir()) / f"lidartools-{os.getuid()}"


@functools.cache
def _source(file: Path) -> tuple[bytes, list[Path]]:
    """A module's hash, and the files of the modules of ours that it imports at its top."""
    text = file.read_bytes()
    imported = []
    for module, names in _IMPORT.findall(text.decode(errors="replace")):
        home = _PACKAGE.joinpath(*module.split(".")[1:])
        for path in (home, *(home / name for name in re.findall(r"\w+", names))):
            imported += [f for f in (path.with_suffix(".py"), path / "__init__.py") if f.is_file()]
    return hashlib.sha256(text).digest(), imported


@functools.cache
def source_key(file: Path) -> bytes:
    """A hash of a module and all that it imports from this package, however indirectly."""
    files = [file]
    for each in files:
        files += [f for f in dict.fromkeys(_source(each)[1]) if f not in files]
    return hashlib.sha256(b"".join(_source(each)[0] for each in files)).digest()


@functools.cache
def _announce() -> None:
    later = "later runs use the cache" if cache_folder() else "set LIDARTOOLS_CACHE to keep them"
    log.info("compiling kernels for this machine, which takes under a minute; %s", later)


def _stored_form(cres: Any) -> tuple[tuple[Any, ...], bytes]:
    """A compiled kernel for the cache, made quick to load, and the LLVM code that was left out.

    That code is needed only to compile a caller, so a stub that names the entry point stands in
    for it. Environments without constants are left out too: each would import a part of numba.
    """
    (name, kind, (machine_code, bitcode)), *description, environments = cres._reduce()
    entry_point = cres.fndesc.llvm_cpython_wrapper_name
    stub = llvm.parse_assembly(f'define void @"{entry_point}"() {{ ret void }}').as_bitcode()
    needed = tuple(environment for environment in environments if environment.consts)
    return ((name, kind, (machine_code, stub)), *description, needed), bitcode


class _Cache(NullCache):
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.key: bytes | None = None
        with contextlib.suppress(OSError):
            self.key = source_key(Path(function.__code__.co_filename))

    def _entry(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        if folder is None or self.key is None:
            return None
        versions = (sys.version, numba.__version__, np.__version__)
        target = (codegen.magic_tuple(), cast(Any, numba.config).BOUNDSCHECK)
        facts = repr((self.key, str(signature), versions, target))
        return folder / f"{self.name}-{hashlib.sha256(facts.encode()).hexdigest()[:24]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        entry = self._entry(sig, target_context.codegen())
        if entry is not None:
            with contextlib.suppress(Exception):
                payload, bitcode = pickle.loads(zlib.decompress(entry.read_bytes()))
                # Machine code needs only the runtime; loading numba's compiler costs 0.3 s.
                rtsys.initialize(target_context)
                cres = compiler.CompileResult._rebuild(target_context, *payload)
                cres.library._get_module_for_linking = lambda: llvm.parse_bitcode(bitcode)
                return cres
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        entry = self._entry(sig, cres.codegen)
        if entry is None or cres.library.has_dynamic_globals:
            return
        partial = entry.with_name(f"{entry.name}.{os.urandom(4).hex()}")
        with contextlib.suppress(OSError):
            try:
                # zlib is for its checksum: damaged machine code must not run.
                partial.write_bytes(zlib.compress(serialize.dumps(_stored_form(cres)), 0))
                partial.replace(entry)
            finally:
                partial.unlink(missing_ok=True)
