"""Formats a table as CSV, in compiled code: a flight has tens of millions of rows."""

import math
import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes, Floats, Integers
from lidartools.jit import inline, kernel, subkernel
from lidartools.numerals import POWERS, count_digits, put_digits

# How many significant digits are written. A float32 gets 7 and an exact float64 gets 15, or two
# more where those would not read back as the same number. Other float64 columns are rounded to 12.
_SINGLE, _ROUNDED, _DOUBLE = 7, 12, 15
# x and y are exact so that an echo which is read back falls in the same pixel.
_EXACT_COLUMNS = ("x", "y", "gps_time")
_MAX_CELL_BYTES = 28  # sign, "0.", 17 digits, "e-308" and the comma come to 26
_COMMA, _NEWLINE, _MINUS, _POINT, _ZERO, _E = b",\n-.0e"
_NEEDS_QUOTES = re.compile(r'[,;"#\t\r\n]|^\s|\s$')  # R's read.table takes a # for a comment
# What a spreadsheet would run, even in quotes, unless an apostrophe leads it. A number is harmless.
_FORMULA = re.compile(r"[=@]|[+-](?![0-9]*\.?[0-9]+\Z)")


def csv_header(columns: Iterable[str]) -> bytes:
    """The line of column names."""
    return (",".join(columns) + "\n").encode()


def csv_rows(table: Mapping[str, NDArray[Any]]) -> memoryview:
    """The table's lines. A value that is not finite is an empty cell."""
    no_blank_line = len(table) > 1 or all(map(_is_finite, table.values()))
    if no_blank_line and all(map(_fits_a_float, table.values())):
        return _rows_of_floats(table)
    parts: list[list[bytes]] = []  # each has one or more neighbouring cells of every row
    for fit, names in groupby(table, lambda name: _fits_a_float(table[name])):
        if fit:
            rows = _rows_of_floats({name: table[name] for name in names})
            parts.append(bytes(rows).splitlines())
        else:
            parts += [list(map(_cell, table[name].tolist())) for name in names]
    # Readers skip a blank line, so an empty cell that is alone in its row is quoted.
    lines = (b",".join(row) or b'""' for row in zip(*parts, strict=True))
    return memoryview(b"\n".join([*lines, b""]))


def _is_finite(column: NDArray[Any]) -> bool:
    return column.dtype.kind != "f" or bool(np.isfinite(column).all())


def _fits_a_float(column: NDArray[Any]) -> bool:
    """False for text, and for whole numbers too long to keep every digit, such as shot numbers."""
    if column.dtype.kind in "iu":
        return bool(column.min(initial=0) > -(10**_DOUBLE) and column.max(initial=0) < 10**_DOUBLE)
    return column.dtype.kind in "fb"


def _cell(value: str | int) -> bytes:
    """A cell for this value. Text is quoted where RFC 4180 or padding needs it."""
    if isinstance(value, str) and _FORMULA.match(value):
        value = "'" + value
    if isinstance(value, str) and _NEEDS_QUOTES.search(value):
        value = '"' + value.replace('"', '""') + '"'
    return str(value).encode()


def _rows_of_floats(table: Mapping[str, NDArray[Any]]) -> memoryview:
    values = np.array(list(table.values()), np.float64)
    digits = np.array([_digits_of(name, column.dtype) for name, column in table.items()])
    text = np.empty(values.size * _MAX_CELL_BYTES, np.uint8)
    return text.data[: _put_rows(text, values, digits)]


def _digits_of(name: str, dtype: np.dtype) -> int:
    if dtype == np.float32:
        return _SINGLE
    return _DOUBLE if name in _EXACT_COLUMNS or dtype.kind != "f" else _ROUNDED


@kernel(allocates=False)
def _put_rows(text: Bytes, values: Floats, digits: Integers) -> int:
    """Write the rows into `text`. Like each `_put_` function, it returns where its text ends."""
    at = 0
    for row in range(values.shape[1]):
        for column in range(values.shape[0]):
            value = values[column, row]
            if math.isfinite(value):
                at = _put_number(text, at, value, digits[column])
            text[at] = _COMMA
            at += 1
        text[at - 1] = _NEWLINE
    return at


@inline
def _put_number(text: Bytes, at: int, value: float, digits: int) -> int:
    """Write a finite number, with an exponent if it is very small or very large."""
    if value < 0:
        text[at] = _MINUS
        at += 1
    value = abs(value)
    if value == 0 or 1e-4 <= value < 1e15:
        return _put_plain(text, at, value, digits)
    exponent = math.floor(math.log10(value))
    half = exponent // 2  # divide in two steps, since 10 ** exponent may underflow
    mantissa = value / 10.0 ** float(half) / 10.0 ** float(exponent - half)
    at = _put_plain(text, at, mantissa, digits + 2)
    text[at] = _E
    text[at + 1] = _MINUS  # a positive exponent overwrites this
    return _put_plain(text, at + (2 if exponent < 0 else 1), float(abs(exponent)), digits)


@subkernel
def _put_plain(text: Bytes, at: int, value: float, digits: int) -> int:
    """Write a number that is not negative, with no exponent and no trailing zeros."""
    whole = np.floor(value)
    length = count_digits(whole)
    if whole == value:
        return put_digits(text, at, whole, length)
    decimals = max(0, digits - length)
    while whole == 0 and value * POWERS[decimals] < POWERS[digits - 1]:  # leading zeros
        decimals += 1
    reread = np.rint(value * POWERS[decimals]) / POWERS[decimals]
    if (digits == _DOUBLE and reread != value) or (
        digits == _SINGLE and np.float32(reread) != value
    ):
        decimals += 2
    fraction = np.rint((value - whole) * POWERS[decimals])
    if fraction == POWERS[decimals]:  # it rounded up to the next whole number
        whole, fraction = whole + 1, 0.0
        length += whole == POWERS[length]
    at = put_digits(text, at, whole, length)
    if fraction:
        text[at] = _POINT
        at = put_digits(text, at + 1, fraction, decimals)
        while text[at - 1] == _ZERO:
            at -= 1
    return at
