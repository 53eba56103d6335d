"""Every use of numba's private interfaces, except the vector instructions in `*simd.py`.

None of these is promised to last, so `pyproject.toml` caps numba at the last version tested.
Raise that cap only after the whole test suite has passed on the newer version.
"""

import copy
import functools
import pickle
from typing import Any, cast

import numba
from llvmlite import binding as llvm
from numba.core import compiler, serialize
from numba.core.caching import NullCache as NullCache
from numba.core.registry import cpu_target
from numba.core.runtime import nrt


def reference_counting(wanted: bool) -> dict[str, bool]:
    """The compiler option that turns off numba's memory manager.

    Why: numba otherwise does an atomic increment and decrement for each array that is sliced or
    passed to a function, which takes longer than fitting a short waveform.
    """
    return {"_nrt": wanted}


def attach_cache(dispatcher: Any, cache: NullCache) -> None:
    """Make a compiled function use our cache.

    Why: `cache=True` offers no choice of cache, and `cache.py` says why numba's own won't do.
    A first call would also search every installed package for numba's extensions, which the
    compiler does again if it is needed.
    """
    dispatcher._cache = cache
    dispatcher._compilation_chain_init_hook = lambda: None


def build_target() -> tuple[Any, ...]:
    """What machine code depends on besides its source: the CPU, and whether bounds are checked.

    Why: a cluster's nodes share one cache folder, but not always one kind of CPU.
    """
    codegen = cpu_target.target_context.codegen()
    return numba.__version__, codegen.magic_tuple(), cast(Any, numba.config).BOUNDSCHECK


class KernelCompiler(compiler.Compiler):
    """Compiles a kernel with its own private copies of all that it calls.

    Why: numba passes an array as seven words, and a tuple as all its members. Only for a private
    function may LLVM drop the words that are never read, and checks that can never fail.
    """

    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        library = self.state.library = codegen.create_library(func.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def optimise_privately() -> None:
            for callee in library._final_module.functions:
                if callee.linkage == llvm.Linkage.linkonce_odr and callee.name.startswith("_ZN"):
                    callee.linkage = "internal"
            optimise()

        library._optimize_final_module = optimise_privately
        return super().compile_extra(func)


class SubkernelCompiler(compiler.Compiler):
    """Compiles a subkernel only as far as LLVM code, which the kernels that call it link in.

    Why: numba would optimise and assemble each function with all that it calls, once for every
    level of calls above it. That more than doubles the time of a first run.
    """

    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        library = self.state.library = codegen.create_library(func.__qualname__)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        # With no machine code, there is no address at which to store the function's environment.
        library._codegen = copy.copy(codegen)
        library._codegen.set_env = lambda name, environment: None
        return super().compile_extra(func)


def dump_kernel(compiled: Any) -> bytes:
    """A numba `CompileResult` as bytes, arranged so that loading it is quick.

    Why: numba parses a kernel's LLVM code whenever it loads one, though only a caller that is
    being compiled needs it. So a stub that names the entry point takes its place, and the real
    code is stored beside it. Environments that hold no constants are left out too, since each
    would import a part of numba.
    """
    (name, kind, (machine_code, bitcode)), *description, environments = compiled._reduce()
    entry_point = compiled.fndesc.llvm_cpython_wrapper_name
    stub = llvm.parse_assembly(f'define void @"{entry_point}"() {{ ret void }}').as_bitcode()
    needed = tuple(environment for environment in environments if environment.consts)
    payload = ((name, kind, (machine_code, stub)), *description, needed)
    return bytes(serialize.dumps((payload, bitcode)))


def load_kernel(data: bytes, target_context: Any) -> Any:
    """The `CompileResult` that `dump_kernel` stored.

    Why: numba's own loader first sets up its whole compiler, which takes 0.3 s. Machine code
    needs only `_expose_memory_manager`.
    """
    payload, bitcode = pickle.loads(data)
    _expose_memory_manager()
    compiled = compiler.CompileResult._rebuild(target_context, *payload)
    compiled.library._get_module_for_linking = lambda: llvm.parse_bitcode(bitcode)
    return compiled


@functools.cache
def _expose_memory_manager() -> None:
    """Give LLVM the addresses of the C functions with which kernels make and free arrays.

    Why: `rtsys.initialize` does so, but also compiles the functions that count references. That
    takes 0.03 s, and each kernel already has its own copy of them.
    """
    for name, address in cast(Any, nrt)._nrt.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
