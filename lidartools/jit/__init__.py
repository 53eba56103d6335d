"""The decorators that compile Python loops to machine code.

This package is the only one that imports numba or LLVM:

    cache.py        keeps compiled kernels on disk
    sources.py      tells when a kernel's source has changed
    internals.py    every use of numba's private interfaces, each with its reason
    simd.py         vector instructions for the fitters
    symbol_simd.py  vector instructions for the range decoder of compressed PulseWaves

`NUMBA_DISABLE_JIT=1` runs kernels interpreted, and `NUMBA_BOUNDSCHECK=1` checks their indices.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba
from numba.extending import register_jitable

from lidartools.jit import internals
from lidartools.jit.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf or NaN, as in NumPy. Nothing calls a kernel through a C pointer.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, allocates: bool = True, **options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, allocates: bool = True, **options: Any) -> Any:
    """Compile a function that Python calls, on its first call. It releases the GIL.

    With `allocates=False` the kernel can't make or return an array, and in exchange its loops
    are spared reference counting. `options` are those of `numba.njit`. A kernel must be defined
    at the top of its module, and Python must not pass it a function: neither could be cached.
    """
    if function is None:
        return functools.partial(kernel, allocates=allocates, **options)
    options |= _OPTIONS | internals.reference_counting(allocates)
    dispatcher = cast(Any, numba.njit)(
        nogil=True, pipeline_class=internals.KernelCompiler, **options
    )(function)
    if dispatcher is not function:  # it is the function itself when kernels run interpreted
        internals.attach_cache(dispatcher, KernelCache(function))
    return dispatcher


def subkernel(function: Function, *, allocates: bool = False, **options: Any) -> Function:
    """A function that only kernels call. It can't make an array or return one, even in a tuple.

    It is compiled into each kernel that uses it. Called from Python, it runs interpreted. Kernels
    may pass one subkernel to another as an argument, which costs nothing at run time.
    """
    options = {"forceinline": False, **options}  # or it would inherit its caller's
    options |= _OPTIONS | internals.reference_counting(allocates)
    compile_part = register_jitable(pipeline_class=internals.SubkernelCompiler, **options)
    return cast(Function, compile_part(function))


def allocating_subkernel(function: Function) -> Function:
    """A subkernel that makes arrays, and so pays for reference counting."""
    return subkernel(function, allocates=True)


def inline(function: Function) -> Function:
    """A subkernel that is small and hot enough for LLVM to copy it into its callers."""
    return subkernel(function, forceinline=True)


def numba_inline(function: Function) -> Function:
    """A subkernel whose source numba pastes into its caller, so that it may return arrays."""
    return subkernel(function, inline="always")
