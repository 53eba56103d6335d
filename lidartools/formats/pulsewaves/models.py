"""The range decoder's adaptive models, which are searched and rebuilt 16 symbols at a time.

A model keeps, for each symbol, how many lower symbols it has seen. Its counts are never summed,
so no step depends on the one before, and a search has no branch to mispredict.
"""

from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from lidartools.compiled import inline, inner, kernel
from lidartools.formats.pulsewaves.integers import wide
from lidartools.formats.pulsewaves.layouts import Row, Table

_WINDOW = 16
_SYMBOL_PRECISION, _BIT_PRECISION = 15, 13
NEVER = 0xFFFF  # the cumulative share of symbols that a model does not have

# A bit model is one of two symbols, with its own precision and its own way to halve its counts.
MODEL = np.dtype(
    [
        *[(name, "u4") for name in ("symbols", "precision", "total", "cycle", "left")],
        ("padding", "u4", 3),
        ("cumulative", "u2", 256 + _WINDOW),
        ("seen_below", "u2", 256),
    ]
)


class Models:
    """A plan of the models that a stream needs. Each method gives the first row that it adds."""

    def __init__(self) -> None:
        self._shapes: list[tuple[int, int]] = []

    def family(self, symbols: int, members: int = 1) -> int:
        """Separate models of that many symbols."""
        self._shapes += [(symbols, _SYMBOL_PRECISION)] * members
        return len(self._shapes) - members

    def integer_coder(self, bits: int, contexts: int = 1) -> int:
        """The bit model, the detail models from 1 to `bits`, then each context's class model."""
        first = len(self._shapes)
        self._shapes.append((2, _BIT_PRECISION))
        self._shapes += [(2 ** min(k, 8), _SYMBOL_PRECISION) for k in range(1, bits + 1)]
        self.family(bits + 1, contexts)
        return first

    def build(self) -> Table:
        """The models, all fresh."""
        models = np.zeros(len(self._shapes), MODEL)
        models["symbols"], models["precision"] = np.array(self._shapes).T
        models["cumulative"] = NEVER * (np.arange(256 + _WINDOW) >= models["symbols"][:, None])
        _refresh_all(models)
        return models


def copy_models(models: Table, copies: int = 1) -> Table:
    """Copies end to end, each model starting on a cache line."""
    memory = np.empty(copies * models.nbytes + 64, np.uint8)
    aligned = memory[-memory.ctypes.data % 64 :][: copies * models.nbytes]
    aligned.reshape(copies, -1)[:] = models.view(np.uint8)
    return aligned.view(MODEL)


@kernel(_nrt=False)
def _refresh_all(models: Table) -> None:
    refresh(models, 0, len(models))


@inner
def refresh(models: Table, first: int, stop: int) -> None:
    """Make these models fresh. Most have not been used since they last were, and cost little."""
    for row in range(first, stop):
        model = models[np.uint64(row)]
        symbols = model["symbols"]
        if model["total"] != symbols or model["left"] != model["cycle"]:
            _forget(model, 0)
            window = _WINDOW
            while _goes_on(model, window):
                _forget(model, window)
                window += _WINDOW
            model["cycle"] = model["left"] = (symbols + 6) >> 1
            if model["total"] != symbols:
                model["total"] = symbols
                _rebuild(model)


@inline
def _goes_on(model: Row, window: int) -> bool:
    """Whether the model has these symbols. A counted loop would be unrolled, at great cost."""
    return model["cumulative"][np.uint64(window)] != NEVER


@inline
def _forget(model: Row, window: int) -> None:
    for k in range(_WINDOW):
        model["seen_below"][np.uint64(window + k)] = 0


@inline
def find_symbol(model: Row, share: int) -> int:
    """The symbol whose interval holds this share of the range, which must be under NEVER."""
    symbol = _search(model, 0, share) - 1
    window = _WINDOW
    while _goes_on(model, window):
        symbol += _search(model, window, share)
        window += _WINDOW
    return symbol


@inline
def count_read(model: Row) -> None:
    """Follow `find_symbol`, once the symbol's interval has been taken."""
    model["left"] -= 1
    if not model["left"]:
        model["total"] += model["cycle"]
        if model["total"] > 1 << model["precision"]:
            _halve(model)
        _rebuild(model)
        model["cycle"] = model["left"] = min(5 * model["cycle"] >> 2, 8 * (model["symbols"] + 6))


@inline
def _rebuild(model: Row) -> None:
    weight = wide(np.uint32(1 << 31) // model["total"])
    _weigh(model, 0, weight)
    window = _WINDOW
    while _goes_on(model, window):
        _weigh(model, window, weight)
        window += _WINDOW


@inner
def _halve(model: Row) -> None:
    seen, symbols, total = model["seen_below"], wide(model["symbols"]), wide(model["total"])
    k = below = halved = 0
    while below < total:
        k += 1
        count = (wide(seen[k]) + k if k < symbols else total) - below
        below += count
        halved += (count + 1) >> 1
        if k < symbols:
            seen[k] = halved - k
    if model["precision"] == _BIT_PRECISION:
        halved = max((total + 1) >> 1, wide(seen[1]) + 2)
    model["total"] = halved


# The two steps on a window of symbols. Each is defined in NumPy, which runs when kernels are
# interpreted, and again in LLVM's vector instructions.


def _search(model: Row, window: int, share: int) -> int:
    """Count the symbols that start at or below `share`, and tell the others of a lower symbol."""
    above = model["cumulative"][window : window + _WINDOW] > share
    model["seen_below"][window : window + _WINDOW] += above
    return _WINDOW - int(above.sum())


def _weigh(model: Row, window: int, weight: int) -> int:
    """Set the cumulative shares. Every symbol starts with a count of 1."""
    symbols = window + np.arange(_WINDOW)
    shares = (model["seen_below"][symbols] + symbols) * weight >> 31 - int(model["precision"])
    model["cumulative"][symbols] = np.where(symbols < model["symbols"], shares, NEVER)
    return 0


_SHORT, _WORD, _LONG = ir.IntType(16), ir.IntType(32), ir.IntType(64)
_SHORTS, _WORDS = ir.VectorType(_SHORT, _WINDOW), ir.VectorType(_WORD, _WINDOW)

for _function in (_search, _weigh):
    type_callable(_function)(lambda context: lambda model, window, number: types.int64)


def _field(builder: Any, model: Any, name: str, kind: Any, window: Any = None) -> Any:
    offset = _LONG(cast(Any, MODEL.fields)[name][1])
    at = builder.gep(builder.bitcast(model, ir.IntType(8).as_pointer()), [offset])
    if window is not None:
        at = builder.gep(builder.bitcast(at, _SHORT.as_pointer()), [window])
    return builder.bitcast(at, kind.as_pointer())


def _spread(builder: Any, number: Any, kind: Any) -> Any:
    lane = builder.insert_element(kind(None), builder.trunc(number, kind.element), _WORD(0))
    return builder.shuffle_vector(lane, lane, _WORDS(None))


@lower_builtin(_search, types.Record, types.int64, types.int64)
def _search_at_once(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    model, window, share = arguments
    cumulative = builder.load(_field(builder, model, "cumulative", _SHORTS, window), align=2)
    above = builder.sext(
        builder.icmp_unsigned(">", cumulative, _spread(builder, share, _SHORTS)), _SHORTS
    )
    seen = _field(builder, model, "seen_below", _SHORTS, window)
    builder.store(builder.sub(builder.load(seen, align=2), above), seen, align=2)
    # A mask of bytes is one instruction on x86, where one of shorts is four.
    as_bytes = builder.bitcast(above, ir.VectorType(ir.IntType(8), 2 * _WINDOW))
    reached = builder.bitcast(builder.icmp_signed(">=", as_bytes, as_bytes.type(None)), _WORD)
    return builder.zext(builder.lshr(builder.ctpop(reached), _WORD(1)), _LONG)


@lower_builtin(_weigh, types.Record, types.int64, types.int64)
def _weigh_at_once(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    model, window, weight = arguments
    count, precision = (
        builder.load(_field(builder, model, n, _WORD)) for n in ("symbols", "precision")
    )
    symbols = builder.add(_spread(builder, window, _SHORTS), _SHORTS(list(range(_WINDOW))))
    seen = builder.load(_field(builder, model, "seen_below", _SHORTS, window), align=2)
    below = builder.zext(builder.add(seen, symbols), _WORDS)
    shift = _spread(builder, builder.sub(_WORD(31), precision), _WORDS)
    shares = builder.lshr(builder.mul(below, _spread(builder, weight, _WORDS)), shift)
    exists = builder.icmp_signed("<", symbols, _spread(builder, count, _SHORTS))
    shares = builder.select(exists, builder.trunc(shares, _SHORTS), _SHORTS([NEVER] * _WINDOW))
    builder.store(shares, _field(builder, model, "cumulative", _SHORTS, window), align=2)
    return _LONG(0)
