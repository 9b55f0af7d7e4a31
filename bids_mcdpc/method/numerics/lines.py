"""A cache line of values as one operand in a kernel: 16 float32 or 8 float64.

The compiler vectorises a plain loop well if it is long. Around a short one it puts checks for
overlap and a loop for the remainder, which cost more than the work. Lines need neither, and become
whatever vector instructions the CPU has. They take +, - and *, also with a number on the left.
"""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bids_mcdpc._jit import intrinsic

LINE32, LINE64 = 16, 8
_INT = ir.IntType(32)


class _Line(types.Type):
    def __init__(self, dtype: Any) -> None:
        single = dtype == types.float32
        self.dtype, self.count = dtype, LINE32 if single else LINE64
        self.vector = ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.count)
        super().__init__(f"Line({dtype})")


@register_model(_Line)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _Line) -> None:
        super().__init__(manager, line, line.vector)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the line that starts at array[place]. No index may be negative."""
    kind = signature.args[0]
    indices = cgutils.unpack_tuple(builder, args[1]) if kind.ndim > 1 else [args[1]]
    array = context.make_array(kind)(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(first, _Line(kind.dtype).vector.as_pointer())


def _repeated(context: Any, builder: Any, line: _Line, kind: Any, value: Any) -> Any:
    if kind == line:
        return value
    number = context.cast(builder, value, kind, line.dtype)
    one = builder.insert_element(line.vector(None), number, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, line.count)(None))


@intrinsic
def load(_context: Any, array: Any, place: Any) -> Any:
    """The line that starts at array[place]. The array's last axis must be contiguous."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _Line(array.dtype)(array, place), emit


@intrinsic
def store(_context: Any, array: Any, place: Any, _line: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, place, _Line(array.dtype)), emit


@intrinsic
def zeros(_context: Any, array: Any) -> Any:
    """A line of zeros of the array's type."""
    line = _Line(array.dtype)
    return line(array), lambda *_: line.vector(None)


@intrinsic
def total(_context: Any, line: Any) -> Any:
    """The sum of a line's values, taken in float64."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        count = line.count
        sums = builder.fpext(args[0], ir.VectorType(ir.DoubleType(), count))
        while count := count // 2:
            halves = (ir.VectorType(_INT, count)(list(range(s, s + count))) for s in (0, count))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, _INT(0))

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
