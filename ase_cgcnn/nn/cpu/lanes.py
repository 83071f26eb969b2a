"""Thirty-two float32 values as one numba type, which LLVM maps onto any CPU's vector registers.

Left to itself the compiler spends more on checking that arrays do not overlap than on the
arithmetic, and a call to libm's `exp` stops it vectorising at all.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 32
_REALS = ir.VectorType(ir.FloatType(), LANES)
_WHOLES = ir.VectorType(ir.IntType(32), LANES)
_HALVES = ir.VectorType(ir.IntType(16), LANES)
_FUSE = ("contract",)  # lets a product and a sum become one instruction

_LARGEST_EXPONENT = 38.0  # a sigmoid is flat by here, and a product of two such powers is finite
_MANTISSA_BITS = 23
# Adding this rounds a float32 to a whole number, and leaves that in the low bits with the bias of
# 127 that an exponent has.
_ROUNDER = 1.5 * 2**_MANTISSA_BITS + 127
# The polynomial closest to 2**x from -1/2 to 1/2, lowest power first.
_POWER_OF_TWO_SERIES = (
    1.00000007,
    0.693146967,
    0.240221197,
    0.0555071327,
    0.00967554133,
    0.00132764720,
)

# Callers leave out the typing context, which a type checker cannot know.
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _REALS)


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def _result(context: Any) -> Any:
        return lambda left, right: _lanes if left == right == _lanes else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=_FUSE)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_operation, _instruction)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _REALS.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """The values from flat position `offset` of a C-contiguous array. Unchecked.

    The array is float32, or int16 for the bits of bfloat16, which NumPy lacks.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        if array.dtype == types.float32:
            return builder.load(address, align=4, typ=_REALS)
        halves = builder.load(builder.bitcast(address, _HALVES.as_pointer()), align=2, typ=_HALVES)
        bits = builder.shl(builder.zext(halves, _WHOLES), _WHOLES([16] * LANES))
        return builder.bitcast(bits, _REALS)

    return _lanes(array, types.intp), emit


@intrinsic
def add_to(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Add to the values that `load` would give."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        total = builder.fadd(builder.load(address, align=4, typ=_REALS), arguments[2], flags=_FUSE)
        builder.store(total, address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), emit


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Replace the values that `load` would give."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), emit


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        half = LANES // 2
        while half:
            swapped = builder.shuffle_vector(sums, sums, _WHOLES([n ^ half for n in range(LANES)]))
            sums = builder.fadd(sums, swapped)
            half //= 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_lanes), emit


@intrinsic
def repeated(typing_context: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_REALS(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _WHOLES([0] * LANES))

    return _lanes(types.float32), emit


@intrinsic
def exp_of_minus(typing_context: Any, value: Any) -> Any:
    """exp(-x), to a relative 3e-7, as 2 to a whole power times a polynomial in what is left."""

    def constant(number: float) -> Any:
        return _REALS([number] * LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def multiply_add(*operands: Any) -> Any:
            kind = ir.FunctionType(_REALS, [_REALS] * 3)
            name = f"llvm.fmuladd.v{LANES}f32"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, name), operands
            )

        x = arguments[0]
        for comparison, bound in ((">", _LARGEST_EXPONENT), ("<", -_LARGEST_EXPONENT)):
            is_beyond = builder.fcmp_ordered(comparison, x, constant(bound))  # never for NaN
            x = builder.select(is_beyond, constant(bound), x)
        to_base_two = constant(-math.log2(math.e))
        rounded = multiply_add(x, to_base_two, constant(_ROUNDER))
        rest = multiply_add(x, to_base_two, builder.fsub(constant(_ROUNDER), rounded))
        # Estrin's scheme: terms in pairs, so that fewer steps wait for each other.
        c0, c1, c2, c3, c4, c5 = map(constant, _POWER_OF_TWO_SERIES)
        square = builder.fmul(rest, rest)
        series = multiply_add(multiply_add(rest, c5, c4), square, multiply_add(rest, c3, c2))
        series = multiply_add(series, square, multiply_add(rest, c1, c0))
        exponent = builder.shl(builder.bitcast(rounded, _WHOLES), _WHOLES([_MANTISSA_BITS] * LANES))
        return builder.fmul(series, builder.bitcast(exponent, _REALS), flags=_FUSE)

    return _lanes(_lanes), emit
