"""Arithmetic that compiles to vector instructions on any CPU.

The compiler vectorises a plain loop well if it is long. Around a short one it puts checks for
overlap and a loop for the remainder, which cost more than the work. Lines, each a cache line of
values as one operand, need neither, and become whatever vector instructions the CPU has. They take
+, - and *, also with a number on the left. A core overlaps only the instructions that lie close
together, so a long chain of them runs faster on two lines as one operand.

``for row in table`` hides from numba that a row is contiguous, and no loop over it then vectorises.
"""

import ctypes
import math
import operator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bids_mcdpc._jit import intrinsic, kernel, leaf

# --- Lines: a cache line of values as one operand, 16 float32 or 8 float64.

LINE32, LINE64 = 16, 8
_INDEX = ir.IntType(32)


class _Line(types.Type):
    def __init__(self, dtype: Any, lines: int = 1) -> None:
        single = dtype == types.float32
        self.dtype, self.count = dtype, lines * (LINE32 if single else LINE64)
        self.vector = ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.count)
        super().__init__(f"Line({dtype}, {lines})")


@register_model(_Line)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _Line) -> None:
        super().__init__(manager, line, line.vector)


def _address(line: _Line, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the line that starts at array[place]. No index may be negative."""
    kind = signature.args[0]
    indices = cgutils.unpack_tuple(builder, args[1]) if kind.ndim > 1 else [args[1]]
    array = context.make_array(kind)(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(first, line.vector.as_pointer())


def _repeated(context: Any, builder: Any, line: _Line, kind: Any, value: Any) -> Any:
    if kind == line:
        return value
    number = context.cast(builder, value, kind, line.dtype)
    one = builder.insert_element(line.vector(None), number, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, line.count)(None))


def _loading(line: _Line, array: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(line, context, builder, signature, args), align=4)

    return line(array, place), emit


@intrinsic
def load(_context: Any, array: Any, place: Any) -> Any:
    """The line that starts at array[place]. The array's last axis must be contiguous."""
    return _loading(_Line(array.dtype), array, place)


@intrinsic
def load_two(_context: Any, array: Any, place: Any) -> Any:
    """That line and the next, as one operand."""
    return _loading(_Line(array.dtype, 2), array, place)


@intrinsic
def store(_context: Any, array: Any, place: Any, line: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(line, context, builder, signature, args), align=4)

    return (types.void(array, place, line), emit) if line.dtype == array.dtype else None


@intrinsic
def zeros(_context: Any, array: Any) -> Any:
    """A line of zeros of the array's type."""
    line = _Line(array.dtype)
    return line(array), lambda *_: line.vector(None)


@intrinsic
def lesser_and_greater(_context: Any, line: Any, other: Any) -> Any:
    """Of each two values. None may be negative."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.VectorType(ir.IntType(line.dtype.bitwidth), line.count)
        a, b = (builder.bitcast(own, whole) for own in args)  # such floats sort as their bits do
        ends = (builder.select(builder.icmp_signed(way, a, b), a, b) for way in "<>")
        lines = [builder.bitcast(end, line.vector) for end in ends]
        return context.make_tuple(builder, signature.return_type, lines)

    return types.UniTuple(line, 2)(line, other), emit


@intrinsic
def total(_context: Any, line: Any) -> Any:
    """The sum of a line's values, taken in float64."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        count = line.count
        sums = builder.fpext(args[0], ir.VectorType(ir.DoubleType(), count))
        while count := count // 2:
            halves = (ir.VectorType(_INDEX, count)(list(range(s, s + count))) for s in (0, count))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(line), emit


def _emit(name: str, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    left = _repeated(context, builder, signature.return_type, signature.args[0], args[0])
    return getattr(builder, f"f{name}")(left, args[1], flags=["contract"])


def _result(left: Any, right: Any) -> Any:
    fits = isinstance(right, _Line) and (left == right or isinstance(left, types.Number))
    return right if fits else None


for _name in ("add", "sub", "mul"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        type_callable(_operator)(lambda _: _result)
        lower_builtin(_operator, types.Any, _Line)(partial(_emit, _name))


# --- Functions and products over padded rows.
#
# Calls to the C library's exp and log keep a loop from vectorising, so these are polynomials.

LOG2_E = float(np.log2(np.e))
BLOCK = 64
"""Rows are padded to a multiple of this, so that unrolled vector loops have no remainder."""

_F = np.float32
_RUN = 256  # rows whose products are summed in float32
_INT, _FLOAT = ir.IntType(32), ir.FloatType()


@intrinsic
def _times_power_of_two(_context: Any, _value: Any, _power: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        shift = builder.shl(builder.fptosi(args[1], _INT), _INT(23))
        return builder.bitcast(builder.add(builder.bitcast(args[0], _INT), shift), _FLOAT)

    return types.float32(types.float32, types.float32), emit


@intrinsic
def _binary_exponent(_context: Any, _value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _INT), _INT(23))
        return builder.sitofp(builder.sub(biased, _INT(127)), _FLOAT)

    return types.float32(types.float32), emit


_POWERS_OF_TWO = 0.00132186725, 0.00967169794, 0.0555089295, 0.24022238, 0.693146856, 1.0
_ROUNDER = 1.5 * 2**23  # a sum with it keeps no fraction, and has the whole part in its last bits


@intrinsic
def _power_of_two(_context: Any, x: Any) -> Any:
    """Each sum names its flags, or numba would let the compiler cancel the rounding."""
    kind = x if isinstance(x, _Line) else types.float32

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        real = args[0].type
        whole = ir.VectorType(_INT, kind.count) if isinstance(kind, _Line) else _INT
        power = builder.select(
            builder.fcmp_ordered(">", args[0], real(-50.0)), args[0], real(-50.0)
        )
        add, subtract, multiply = (
            partial(step, flags=["contract"]) for step in (builder.fadd, builder.fsub, builder.fmul)
        )
        rounded = add(power, real(_ROUNDER))
        fraction = subtract(power, subtract(rounded, real(_ROUNDER)))
        value, *terms = (real(float(_F(term))) for term in _POWERS_OF_TWO)
        for term in terms:
            value = add(multiply(value, fraction), term)
        shift = builder.shl(builder.bitcast(rounded, whole), whole(23))
        return builder.bitcast(builder.add(builder.bitcast(value, whole), shift), real)

    return kind(kind), emit


@leaf
def exp2(x: Any) -> Any:
    """2**x to 3e-7, of a number or of lines, in float32.

    It stops at 2**-50, since products of smaller numbers are slow denormals.
    """
    return _power_of_two(x)


@leaf
def log2(x: np.float32) -> np.float32:
    """The binary logarithm of a positive number, to 1e-5."""
    whole = _binary_exponent(x * _F(1.41421356))
    mantissa = _times_power_of_two(x, -whole)
    t = (mantissa - _F(1)) / (mantissa + _F(1))
    return whole + _F(2 * LOG2_E) * t * (_F(1) + t * t * (_F(1 / 3) + t * t * _F(1 / 5)))


@leaf
def dot32(a: np.ndarray, b: np.ndarray, n: int) -> np.float32:
    product = _F(0)
    for i in range(n):
        product += a[i] * b[i]
    return product


@leaf
def fill_products(
    products: np.ndarray, rows: np.ndarray, chosen: np.ndarray, count: int, vector: np.ndarray,
    n: int,
) -> None:  # fmt: skip
    """Those of the first chosen rows with a vector. It may write three places too many.

    No sum in float32 has more than 16 terms, so positive products are right to about 2e-8.
    """
    last = count - 1
    for m in range(0, count, 4):
        a, b = chosen[m], chosen[min(m + 1, last)]
        c, d = chosen[min(m + 2, last)], chosen[min(m + 3, last)]
        of_a = of_b = of_c = of_d = 0.0
        for start in range(0, n, _RUN):
            by_a = by_b = by_c = by_d = zeros(vector)
            for i in range(start, min(start + _RUN, n), LINE32):
                line = load(vector, i)
                by_a, by_b = by_a + line * load(rows, (a, i)), by_b + line * load(rows, (b, i))
                by_c, by_d = by_c + line * load(rows, (c, i)), by_d + line * load(rows, (d, i))
            of_a, of_b = of_a + total(by_a), of_b + total(by_b)
            of_c, of_d = of_c + total(by_c), of_d + total(by_d)
        products[m], products[m + 1], products[m + 2], products[m + 3] = of_a, of_b, of_c, of_d


@leaf
def add_rows(
    sums: np.ndarray, rows: np.ndarray, chosen: np.ndarray, weights: np.ndarray, count: int,
    n: int, sign: float,
) -> None:  # fmt: skip
    """Add the first chosen rows times their weights and a sign, four at a time.

    It overwrites the next three places of ``chosen`` and ``weights``.
    """
    for m in range(count, count + 3):
        chosen[m], weights[m] = chosen[0], 0
    for m in range(0, count, 4):
        a, b, c, d = chosen[m], chosen[m + 1], chosen[m + 2], chosen[m + 3]
        of_a, of_b = sign * weights[m], sign * weights[m + 1]
        of_c, of_d = sign * weights[m + 2], sign * weights[m + 3]
        for i in range(0, n, LINE32):
            line = load(sums, i) + of_a * load(rows, (a, i)) + of_b * load(rows, (b, i))
            store(sums, i, line + of_c * load(rows, (c, i)) + of_d * load(rows, (d, i)))


@leaf
def upper_gram(gram: np.ndarray, rows: np.ndarray, count: int) -> None:
    """The upper triangle of the products of the first rows, four by two at a time.

    It reads and writes up to three rows too many.
    """
    for i in range(0, count, 4):
        a, b, c, d = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        for j in range(0, min(i + 4, count), 2):
            u, v = rows[j], rows[j + 1]
            au = bu = cu = du = av = bv = cv = dv = 0.0
            for k in range(len(u)):
                au, bu, cu, du = (
                    au + a[k] * u[k],
                    bu + b[k] * u[k],
                    cu + c[k] * u[k],
                    du + d[k] * u[k],
                )
                av, bv, cv, dv = (
                    av + a[k] * v[k],
                    bv + b[k] * v[k],
                    cv + c[k] * v[k],
                    dv + d[k] * v[k],
                )
            gram[j, i], gram[j, i + 1], gram[j, i + 2], gram[j, i + 3] = au, bu, cu, du
            j += 1
            gram[j, i], gram[j, i + 1], gram[j, i + 2], gram[j, i + 3] = av, bv, cv, dv


@leaf
def padded(n: int) -> int:
    return (n + BLOCK - 1) // BLOCK * BLOCK


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line. Loads that straddle two lines cost double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64
    return np.ndarray(shape, dtype, raw, start)


@kernel
def aligned_rows(count: int, length: int) -> np.ndarray:
    """The same in float32 for the kernels, but with any content."""
    raw = np.empty(count * length + LINE32, _F)
    start = -np.int64(raw.ctypes.data) % 64 // 4
    return raw[start : start + count * length].reshape(count, length)
