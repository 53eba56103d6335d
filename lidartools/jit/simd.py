"""Eight float32 numbers in one vector register, for the inner loops of the fitters.

An echo covers 10 to 30 samples: too few for the compiler to vectorise a loop by itself, and it
never vectorises `exp`. Lanes add, subtract, multiply and divide like numbers, with each other
and with plain numbers. Each function's Python body is its definition, and runs when kernels are
interpreted; the `_compiles` function after it gives the same as LLVM instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from lidartools.jit import inline

LANES = 8
Lanes = Any  # interpreted, a NumPy array of eight

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)


class LanesType(types.Type):
    """What numba calls lanes."""


_LANES = LanesType("lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _compiles(function: Callable[..., Any], result: Any, *kinds: Any) -> Callable[..., Any]:
    """Register LLVM code for `function` of these kinds of argument.

    The code gets a builder and the arguments, with each number already spread over the lanes,
    and an array and its index as one pointer.
    """

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        def typer(*given: Any) -> Any:
            fits = len(given) == len(kinds) and all(map(isinstance, given, kinds))
            return result if fits else None

        typers = (lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c))
        type_callable(function)(lambda context: typers[len(kinds) - 1])

        @lower_builtin(function, *kinds)
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = list(zip(signature.args, values, strict=True))
            pointers = []
            if kinds[0] is types.Array:
                pointers.append(_pointer(context, builder, *pairs.pop(0), *pairs.pop(0)))
            value = emit(builder, *pointers, *(_spread(context, builder, *p) for p in pairs))
            return context.get_dummy_value() if result is types.none else value

        return emit

    return register


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _pointer(context: Any, builder: Any, kind: Any, value: Any, index_kind: Any, index: Any) -> Any:
    if (kind.dtype, kind.ndim, kind.layout) != (types.float32, 1, "C"):
        raise TypeError(f"lanes need a contiguous float32 vector, not {kind}")
    array = context.make_array(kind)(context, builder, value)
    index = context.cast(builder, index, index_kind, types.intp)
    if context.enable_boundscheck:
        for each in (index, builder.add(index, index.type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, each, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), _FLOATS.as_pointer())


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
            _compiles(_operator, _LANES, *_kinds)(_arithmetic(_instruction))


def load(array: Any, start: int) -> Lanes:
    """Eight values of a float32 array."""
    return array[start : start + LANES].reshape(LANES).copy()


_compiles(load, _LANES, types.Array, types.Integer)(lambda builder, at: builder.load(at, align=4))


def store(array: Any, start: int, values: Lanes) -> None:
    """Put eight values into a float32 array."""
    array[start : start + LANES] = values


@_compiles(store, types.none, types.Array, types.Integer, LanesType)
def _store(builder: Any, pointer: Any, values: Any) -> None:
    builder.store(values, pointer, align=4)


def spread(value: float) -> Lanes:
    """The same value in every lane."""
    return np.full(LANES, value, np.float32)


_compiles(spread, _LANES, types.Number)(lambda builder, value: value)


def ramp(start: float) -> Lanes:
    """`start`, `start + 1`, and so on."""
    return np.float32(start) + np.arange(LANES, dtype=np.float32)


@_compiles(ramp, _LANES, types.Number)
def _ramp(builder: Any, start: Any) -> Any:
    return builder.fadd(start, _FLOATS([float(i) for i in range(LANES)]))


def total(values: Lanes) -> float:
    """The sum of the lanes."""
    return float(values.sum())


@_compiles(total, types.float64, LanesType)
def _total(builder: Any, values: Any) -> Any:
    return _fold(builder, values, builder.fadd)


def totals(a: Lanes, b: Lanes, c: Lanes) -> tuple[float, float, float]:
    """The sums of three sets of lanes, for half the work of three calls of `total`."""
    return total(a), total(b), total(c)


@_compiles(totals, types.UniTuple(types.float64, 3), LanesType, LanesType, LanesType)
def _totals(builder: Any, a: Any, b: Any, c: Any) -> Any:
    def add(x: Any, y: Any, picks: list[int], step: int) -> Any:
        one, other = (_INTS([i + shift for i in picks]) for shift in (0, step))
        return builder.fadd(builder.shuffle_vector(x, y, one), builder.shuffle_vector(x, y, other))

    pairs = [0, 2, 8, 10, 4, 6, 12, 14]  # neighbours are added, within each half of the register
    halves = add(add(a, b, pairs, 1), add(c, c, pairs, 1), pairs, 1)
    sums = add(halves, halves, [0, 1, 2, 3] * 2, 4)
    sums = builder.fpext(sums, ir.VectorType(ir.DoubleType(), LANES))
    picked = [builder.extract_element(sums, ir.IntType(32)(i)) for i in range(3)]
    return cgutils.pack_array(builder, picked)


def greatest(values: Lanes) -> float:
    """The greatest of the lanes."""
    return float(values.max())


@_compiles(greatest, types.float64, LanesType)
def _greatest(builder: Any, values: Any) -> Any:
    return _fold(builder, values, lambda a, b: _at_least(builder, a, b))


def _fold(builder: Any, values: Any, combine: Callable[..., Any]) -> Any:
    for width in (4, 2, 1):
        partners = _INTS([i ^ width for i in range(LANES)])
        values = combine(values, builder.shuffle_vector(values, values, partners))
    return builder.fpext(builder.extract_element(values, ir.IntType(32)(0)), ir.DoubleType())


def below(values: Lanes, limit: float) -> Lanes:
    """1 where a value is less than the limit, otherwise 0."""
    return (values < limit).astype(np.float32)


@_compiles(below, _LANES, LanesType, types.Number)
def _below(builder: Any, values: Any, limit: Any) -> Any:
    less = builder.fcmp_ordered("<", values, limit)
    return builder.select(less, _FLOATS([1.0] * LANES), _FLOATS([0.0] * LANES))


def at_least(values: Lanes, least: Lanes | float) -> Lanes:
    """Each value, or `least` if that is more or the value is NaN."""
    return np.fmax(values, least, dtype=np.float32)


@_compiles(at_least, _LANES, LanesType, LanesType)
@_compiles(at_least, _LANES, LanesType, types.Number)
def _at_least(builder: Any, values: Any, least: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", values, least), values, least)


def first_above(values: Lanes, level: float) -> int:
    """The first lane above the level, or `LANES` if there is none."""
    return int(np.argmax([*(values > np.float32(level)), True]))


@_compiles(first_above, types.intp, LanesType, types.Number)
def _first_above(builder: Any, values: Any, level: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", values, level), ir.IntType(LANES))
    return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), ir.IntType(64))


def _times_two_to(values: Lanes, rounded: Lanes) -> Lanes:
    return np.ldexp(values, (rounded - np.float32(_ROUNDER)).astype(np.int32))


@_compiles(_times_two_to, _LANES, LanesType, LanesType)
def _emit_times_two_to(builder: Any, values: Any, rounded: Any) -> Any:
    exponents = builder.shl(builder.bitcast(rounded, _INTS), _INTS([23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(values, _INTS), exponents), _FLOATS)


def _exponent(positive: Lanes) -> Lanes:
    return np.frexp(positive)[1].astype(np.float32) - 1


@_compiles(_exponent, _LANES, LanesType)
def _emit_exponent(builder: Any, positive: Any) -> Any:
    biased = builder.lshr(builder.bitcast(positive, _INTS), _INTS([23] * LANES))
    return builder.sitofp(builder.sub(biased, _INTS([127] * LANES)), _FLOATS)


_LN2 = math.log(2)
# Adding this to a float32 rounds it to a whole number, and leaves that in the sum's lowest bits.
_ROUNDER = 1.5 * 2**23


@inline
def exp2(x: Lanes) -> Lanes:
    """2 to the x, for x up to 120, within 3 parts in a million, by a minimax polynomial.

    It stops falling at x = -36, so that products of results never become slow denormals.
    """
    x = at_least(x, -36.0)
    rounded = x + _ROUNDER
    r = x - (rounded - _ROUNDER)
    r2 = r * r
    fraction = 1 + 0.69312419 * r + r2 * (0.24024099 + 0.05590642 * r + 0.00958285 * r2)
    return _times_two_to(fraction, rounded)


@inline
def exp(x: Lanes) -> Lanes:
    """e to the x, for x from -25 to 80."""
    return exp2(x * (1 / _LN2))


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of positive x, from the series of the inverse hyperbolic tangent."""
    whole = _exponent(x * math.sqrt(2.0))
    mantissa = _times_two_to(x, _ROUNDER - whole)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    return whole * _LN2 + s * (2 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7))))
