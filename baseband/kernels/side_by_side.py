"""A numba type for the same complex number of 8 blocks at once, so that small solves run as SIMD.

A 4 × 4 solve has no loop that is long enough to vectorise, but every block takes the same steps.
With this type a kernel reads like the scalar code for one block, as long as it does not branch
on a value. Plain numbers mix with it. A divisor and the argument of ``math.sqrt`` must be real.
No index is checked.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, models

from baseband.arrays import Real
from baseband.kernels.tiles import aligned_empty

BLOCKS = 8

_VECTOR = ir.VectorType(ir.DoubleType(), BLOCKS)
_PARTS = ir.ArrayType(_VECTOR, 2)  # real and imaginary
_ZERO = ir.Constant(_VECTOR, None)
# So that a complex multiply-add is four instructions, and a factor that is real costs only two.
_FUSED = ("contract", "reassoc", "nsz", "nnan")


class _Wide(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


_wide = _Wide(f"complex128x{BLOCKS}")
extending.register_model(_Wide)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PARTS))


def wide_space(*shape: int) -> Real:
    """Memory that a kernel turns into a complex array of this shape, with ``widened``."""
    return aligned_empty((*shape, 2 * BLOCKS), np.float64)


@intrinsic
def widened(_typing: Any, space: Any) -> Any:
    """The array that ``wide_space`` made room for."""
    kind = types.Array(_wide, space.ndim - 1, "C")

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


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[Any]:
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
        return cgutils.pack_array(builder, parts)

    return _wide(matrices.dtype[:, :, ::1], types.intp, types.intp), emit


@intrinsic
def scatter(_typing: Any, matrices: Any, first: Any, place: Any, value: Any) -> Any:
    """The reverse of ``gather``, for complex128."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, part, address in _addresses(context, builder, signature, arguments):
            values = builder.extract_value(arguments[3], part)
            builder.store(builder.extract_element(values, lane), address)
        return context.get_dummy_value()

    return types.none(types.complex128[:, :, ::1], types.intp, types.intp, _wide), emit


@extending.lower_cast(types.Number, _Wide)
def _in_every_lane(context: Any, builder: Any, source: Any, _target: Any, value: Any) -> Any:
    parts = cgutils.unpack_tuple(builder, context.cast(builder, value, source, types.complex128), 2)
    lane = ir.IntType(32)
    from_first = ir.Constant(ir.VectorType(lane, BLOCKS), None)
    firsts = [builder.insert_element(_ZERO, part, lane(0)) for part in parts]
    vectors = [builder.shuffle_vector(first, _ZERO, from_first) for first in firsts]
    return cgutils.pack_array(builder, vectors)


def _lowering(formula: Callable[..., list[Any]]) -> Callable[..., Any]:
    """The code generator for a formula that takes and gives each value as its two parts."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = [cgutils.unpack_tuple(builder, each, 2) for each in arguments]
        return cgutils.pack_array(builder, formula(builder, *values))

    return emit


def _unary(formula: Callable[..., list[Any]]) -> Callable[[Any], Any]:
    """The formula as a function of one wide value, for numba to compile."""
    compiled = intrinsic(lambda _typing, value: (_wide(_wide), _lowering(formula)))
    return lambda value: compiled(value)


def _binary(formula: Callable[..., list[Any]], *operators: Callable[..., Any]) -> None:
    """Have these operators use the formula where either operand is wide."""

    def signature(a: Any, b: Any) -> Any:
        return _wide(_wide, _wide) if _wide in (a, b) else None

    for each in operators:
        extending.type_callable(each)(lambda _: signature)
        extending.lower_builtin(each, _Wide, _Wide)(_lowering(formula))


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [builder.fadd(a[part], b[part], flags=_FUSED) for part in range(2)]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [builder.fsub(a[part], b[part], flags=_FUSED) for part in range(2)]


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    real = builder.fsub(terms[0], terms[3], flags=_FUSED)
    return [real, builder.fadd(terms[1], terms[2], flags=_FUSED)]


def _sqrt(builder: Any, a: list[Any]) -> list[Any]:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{BLOCKS}f64")
    return [builder.call(function, a[:1]), _ZERO]


_binary(_add, operator.add, operator.iadd)
_binary(_subtract, operator.sub, operator.isub)
_binary(_multiply, operator.mul, operator.imul)
_binary(lambda builder, a, b: [builder.fdiv(part, b[0]) for part in a], operator.truediv)
_real = _unary(lambda _, a: [a[0], _ZERO])
_imag = _unary(lambda _, a: [a[1], _ZERO])
_conjugate = _unary(lambda builder, a: [a[0], builder.fneg(a[1])])
extending.overload_attribute(_Wide, "real")(lambda value: _real)
extending.overload_attribute(_Wide, "imag")(lambda value: _imag)
extending.overload_method(_Wide, "conjugate")(lambda value: _conjugate)
extending.type_callable(math.sqrt)(lambda _: lambda value: _wide if value == _wide else None)
extending.lower_builtin(math.sqrt, _Wide)(_lowering(_sqrt))
