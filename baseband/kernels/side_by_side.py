"""numba types for the same number of 8 blocks at once, so that small solves run as SIMD.

A 4 × 4 solve has no loop that is long enough to vectorise, but every block takes the same steps.
With these types a kernel reads like the scalar code for one block, as long as it does not branch
on a value. Plain numbers mix with them, and no index is checked.
"""

import math
import operator
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    make_attribute_wrapper,
    models,
    overload_method,
    register_model,
    type_callable,
)

from baseband.arrays import Real
from baseband.kernels.tiles import aligned_empty

BLOCKS = 8

_VECTOR = ir.VectorType(ir.DoubleType(), BLOCKS)
_ZERO = ir.Constant(_VECTOR, None)
_FUSED = ("contract", "reassoc", "nsz")  # so that a complex multiply-add is four instructions


class _Wide(types.Type):
    """``BLOCKS`` values of a scalar type."""

    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"{scalar}x{BLOCKS}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        narrower = context.can_convert(getattr(other, "scalar", other), self.scalar)
        return Conversion.safe if narrower and narrower <= Conversion.safe else None


class _WideReal(_Wide):
    pass


class _WideComplex(_Wide):
    pass


_real, _complex = _WideReal(types.float64), _WideComplex(types.complex128)
_PARTS = [("real", _real), ("imag", _real)]
register_model(_WideReal)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_WideComplex)(lambda manager, kind: models.StructModel(manager, kind, _PARTS))
make_attribute_wrapper(_WideComplex, "real", "real")
make_attribute_wrapper(_WideComplex, "imag", "imag")


def wide_space(*shape: int) -> Real:
    """Memory that a kernel turns into a complex array of this shape, with ``widened``."""
    return aligned_empty((*shape, 2 * BLOCKS), np.float64)


@intrinsic
def widened(_typing: Any, space: Any) -> Any:
    """The array that ``wide_space`` made room for."""
    kind = types.Array(_complex, space.ndim - 1, "C")

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        floats = context.make_array(space)(context, builder, arguments[0])
        wide = context.make_array(kind)(context, builder)
        shape = cgutils.unpack_tuple(builder, floats.shape)[:-1]
        strides = cgutils.unpack_tuple(builder, floats.strides)[:-1]
        data = builder.bitcast(floats.data, wide.data.type)
        context.populate_array(
            wide, data=data, shape=shape, strides=strides, itemsize=16 * BLOCKS, meminfo=None
        )
        return wide._getvalue()

    return kind(space), emit


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Each lane, each part, and the address of that part. Spare lanes repeat the last block."""
    matrices, first, place = arguments[:3]
    array = context.make_array(signature.args[0])(context, builder, matrices)
    blocks, rows, columns = cgutils.unpack_tuple(builder, array.shape)
    size = builder.mul(rows, columns)
    last = builder.sub(blocks, first.type(1))
    for lane in range(BLOCKS):
        block = builder.add(first, first.type(lane))
        block = builder.select(builder.icmp_signed("<", block, last), block, last)
        entry = builder.gep(array.data, [builder.add(builder.mul(block, size), place)])
        for part in range(2):
            yield ir.IntType(32)(lane), part, cgutils.gep_inbounds(builder, entry, 0, part)


@intrinsic
def gather(_typing: Any, matrices: Any, first: Any, place: Any) -> Any:
    """``matrices[block].flat[place]`` of the blocks from ``first`` on, for a complex array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [_ZERO, _ZERO]
        for lane, part, address in _addresses(context, builder, signature, arguments):
            value = builder.fpext(builder.load(address), ir.DoubleType())
            parts[part] = builder.insert_element(parts[part], value, lane)
        return cgutils.make_anonymous_struct(builder, parts)

    return _complex(matrices.dtype[:, :, ::1], types.intp, types.intp), emit


@intrinsic
def scatter(_typing: Any, matrices: Any, first: Any, place: Any, value: Any) -> Any:
    """The reverse of ``gather``, for complex128."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, part, address in _addresses(context, builder, signature, arguments):
            values = builder.extract_value(arguments[3], part)
            builder.store(builder.extract_element(values, lane), address)
        return context.get_dummy_value()

    return types.none(types.complex128[:, :, ::1], types.intp, types.intp, _complex), emit


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """One vector for a real value, wide or plain, and two for a complex one."""
    if kind == _real:
        return [value]
    if kind == _complex:
        return cgutils.unpack_tuple(builder, value, 2)
    if isinstance(kind, types.Complex):
        double = context.cast(builder, value, kind, types.complex128)
        plain = cgutils.unpack_tuple(builder, double, 2)
    else:
        plain = [context.cast(builder, value, kind, types.float64)]
    lane = ir.IntType(32)
    from_first = ir.Constant(ir.VectorType(lane, BLOCKS), None)
    firsts = (builder.insert_element(_ZERO, each, lane(0)) for each in plain)
    return [builder.shuffle_vector(each, _ZERO, from_first) for each in firsts]


def _joined(builder: Any, kind: Any, parts: list[Any]) -> Any:
    """The reverse of ``_parts``."""
    if kind == _real:
        return parts[0]
    imag = parts[1] if len(parts) == 2 else _ZERO
    return cgutils.make_anonymous_struct(builder, [parts[0], imag])


@lower_cast(types.Number, _Wide)
@lower_cast(_WideReal, _WideComplex)
def _cast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _joined(builder, target, _parts(context, builder, source, value))


def _by_parts(instruction: Callable[..., Any]) -> Callable[..., list[Any]]:
    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        pairs = zip_longest(a, b, fillvalue=_ZERO)
        return [instruction(builder, x, y, flags=_FUSED) for x, y in pairs]

    return emit


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:  # a factor is real
        return terms
    real = builder.fsub(terms[0], terms[3], flags=_FUSED)
    return [real, builder.fadd(terms[1], terms[2], flags=_FUSED)]


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (real,) = b
    return [builder.fdiv(x, real) for x in a]


def _result_type(a: Any, b: Any) -> Any:
    scalars = [each.scalar if isinstance(each, _Wide) else each for each in (a, b)]
    wide = isinstance(a, _Wide) or isinstance(b, _Wide)
    if not wide or not all(isinstance(each, types.Number) for each in scalars):
        return None
    return _complex if any(isinstance(each, types.Complex) for each in scalars) else _real


def _binary(emit: Callable[..., list[Any]], *functions: Callable[..., Any]) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a = _parts(context, builder, signature.args[0], arguments[0])
        b = _parts(context, builder, signature.args[1], arguments[1])
        return _joined(builder, signature.return_type, emit(builder, a, b))

    for function in functions:
        type_callable(function)(lambda _: _result_type)
        for pair in (_Wide, _Wide), (_Wide, types.Number), (types.Number, _Wide):
            lower_builtin(function, *pair)(lower)


_binary(_by_parts(ir.IRBuilder.fadd), operator.add, operator.iadd)
_binary(_by_parts(ir.IRBuilder.fsub), operator.sub, operator.isub)
_binary(_multiply, operator.mul, operator.imul)
_binary(_divide, operator.truediv)


@intrinsic
def _conjugate(_typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        real, imag = _parts(context, builder, _complex, arguments[0])
        return _joined(builder, _complex, [real, builder.fneg(imag)])

    return _complex(_complex), emit


overload_method(_WideComplex, "conjugate")(lambda value: lambda value: _conjugate(value))
type_callable(math.sqrt)(lambda _: lambda value: _real if value == _real else None)


@lower_builtin(math.sqrt, _WideReal)
def _sqrt(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{BLOCKS}f64")
    return builder.call(function, arguments)
