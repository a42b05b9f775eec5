"""A numba type for 32 int16 values that move together, so that a kernel reads like scalar code.

The decoder's loops are a hundred elements long, too short for the compiler to vectorise well by
itself. These are LLVM's portable vectors: one AVX-512 register, two of AVX2 or four of NEON.
Arithmetic wraps, and no index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32

_VECTOR = ir.VectorType(ir.IntType(16), LANES)
_ZERO = ir.Constant(_VECTOR, None)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """``array[start : start + LANES]`` of a contiguous int16 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=2)

    return _lanes(types.int16[::1], types.intp), emit


@intrinsic
def store(_typing: Any, array: Any, start: Any, values: Any) -> Any:
    """``array[start : start + LANES] = values``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=2)
        return context.get_dummy_value()

    return types.none(types.int16[::1], types.intp, _lanes), emit


@intrinsic
def every(_typing: Any, value: Any) -> Any:
    """``value`` in every lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_ZERO, arguments[0], ir.IntType(32)(0))
        from_first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return builder.shuffle_vector(first, _ZERO, from_first)

    return _lanes(types.int16), emit


@intrinsic
def any_negative(_typing: Any, values: Any) -> Any:
    """Whether some lane is below zero."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        flags = builder.bitcast(builder.icmp_signed("<", arguments[0], _ZERO), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", flags, ir.IntType(LANES)(0))

    return types.boolean(_lanes), emit


@intrinsic
def with_sign(_typing: Any, magnitudes: Any, signs: Any) -> Any:
    """``magnitudes``, negated in the lanes where ``signs`` is below zero."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _with_sign(builder, arguments[0], arguments[1])

    return _lanes(_lanes, _lanes), emit


def _with_sign(builder: Any, magnitudes: Any, signs: Any) -> Any:
    negative = builder.icmp_signed("<", signs, _ZERO)
    return builder.select(negative, builder.sub(_ZERO, magnitudes), magnitudes)


def _binary(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(function, _lanes, _lanes)(lambda _c, builder, _s, pair: emit(builder, *pair))


_binary(operator.add, ir.IRBuilder.add)
_binary(operator.sub, ir.IRBuilder.sub)
_binary(operator.xor, ir.IRBuilder.xor)
_binary(operator.and_, ir.IRBuilder.and_)
_binary(operator.rshift, ir.IRBuilder.ashr)
_binary(min, lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))
_binary(max, lambda builder, a, b: builder.select(builder.icmp_signed(">", a, b), a, b))
type_callable(abs)(lambda _: lambda a: _lanes if a == _lanes else None)
lower_builtin(abs, _lanes)(lambda _c, builder, _s, one: _with_sign(builder, one[0], one[0]))
