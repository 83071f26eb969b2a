"""Thirty-two float32 values as one numba type, which LLVM maps onto any CPU's vector registers.

Left to itself the compiler spends more on checking that arrays do not overlap than on the
arithmetic, and a call to libm's `exp` stops it vectorising at all.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 32
_REALS = ir.VectorType(ir.FloatType(), LANES)
_WHOLES = ir.VectorType(ir.IntType(32), LANES)
_HALVES = ir.VectorType(ir.IntType(16), LANES)
_FUSE = ("contract",)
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
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), emit


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, half = arguments[0], LANES // 2
        while half:
            swapped = builder.shuffle_vector(sums, sums, _WHOLES([n ^ half for n in range(LANES)]))
            sums, half = builder.fadd(sums, swapped), half // 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_lanes), emit


@intrinsic
def repeated(typing_context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_REALS(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _WHOLES([0] * LANES))

    return _lanes(types.float32), emit


@intrinsic
def exp_of_minus(typing_context: Any, value: Any) -> Any:
    """exp(-x), to a relative 3e-7, and held within 2**±55 so that a product of two is finite."""

    def real(number: float) -> Any:
        return _REALS([number] * LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power = builder.fmul(arguments[0], real(-1.4426950408889634))
        for comparison, bound in ((">", real(55.0)), ("<", real(-55.0))):
            power = builder.select(builder.fcmp_ordered(comparison, power, bound), bound, power)
        # Adding 1.5 × 2**23 rounds to a whole number and leaves it, plus 127, in the low bits.
        shift = real(1.5 * 2**23 + 127)
        rounded = builder.fadd(power, shift)
        rest = builder.fsub(power, builder.fsub(rounded, shift))
        series = real(0.00132764720)
        for term in (0.00967554133, 0.0555071327, 0.240221197, 0.693146967, 1.00000007):
            series = builder.fadd(builder.fmul(series, rest, flags=_FUSE), real(term), flags=_FUSE)
        exponent = builder.shl(builder.bitcast(rounded, _WHOLES), _WHOLES([23] * LANES))
        return builder.fmul(series, builder.bitcast(exponent, _REALS))

    return _lanes(_lanes), emit
