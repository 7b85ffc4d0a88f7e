"""A 16-float vector type for numba.

Numba does not vectorise a sparse product by itself. LLVM's generic vectors make the width
explicit and still compile for any CPU. Sixteen float32 fill one cache line.

The functions here can only be called from kernels, and none checks bounds.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
#: Nonzeros between asking for a row and using it: enough to hide one trip to memory.
AHEAD = 160

_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTS = ir.VectorType(_I32, LANES)
_HALVES = ir.VectorType(ir.IntType(16), LANES)


def padded(columns: int) -> int:
    """Return `columns` rounded up to a whole number of vectors."""
    return -(-columns // LANES) * LANES


def aligned_empty(rows: int, columns: int, dtype: Any = np.float32) -> np.ndarray:
    """Return an array that starts on a cache line, so that 16 floats are one line, not two."""
    size = rows * columns * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(rows, columns)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """Return a pointer to array[index], where the array and the index tuple lead `args`."""
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    index = [
        context.cast(builder, value, value_kind, types.intp)
        for value, value_kind in zip(
            cgutils.unpack_tuple(builder, args[1]), index_kinds, strict=True
        )
    ]
    item = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(item, pointee.as_pointer())


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    prototype = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), args)


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTS, [0] * LANES))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, context.cast(builder, args[0], value, types.float32))

    return _vector(value), emit


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the 16 floats from array[index] on.

    A uint16 array holds their upper halves (bfloat16), and an int16 array whole numbers.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.dtype == types.int16:
            whole = builder.load(_address(context, builder, signature, args, _HALVES), align=2)
            return builder.sitofp(whole, _FLOATS)
        if array.dtype == types.uint16:
            halves = builder.load(_address(context, builder, signature, args, _HALVES), align=2)
            bits = builder.shl(builder.zext(halves, _INTS), _repeat(builder, _I32(16)))
            return builder.bitcast(bits, _FLOATS)
        return builder.load(_address(context, builder, signature, args, _FLOATS), align=4)

    return _vector(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write 16 floats from array[index] on; float64 widens them, and uint16 rounds them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = builder.fpext(args[2], _DOUBLES) if array.dtype == types.float64 else args[2]
        if array.dtype == types.uint16:
            bits = builder.add(builder.bitcast(lanes, _INTS), _repeat(builder, _I32(0x8000)))
            lanes = builder.trunc(builder.lshr(bits, _repeat(builder, _I32(16))), _HALVES)
        builder.store(lanes, _address(context, builder, signature, args, lanes.type), align=2)

    return types.void(array, index, value), emit


@intrinsic
def load_word(_: Any, array: Any, index: Any) -> Any:
    """Return the 8 bytes from array[index] on, as one number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, ir.IntType(64)), align=1)

    return types.uint64(array, index), emit


def fetch_line(builder: Any, byte: Any) -> None:
    read, keep, data = _I32(0), _I32(3), _I32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), byte, read, keep, data)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching the cache line of array[index]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        fetch_line(builder, _address(context, builder, signature, args, ir.IntType(8)))

    return types.void(array, index), emit


@intrinsic
def upcoming(_: Any, array: Any, at: Any) -> Any:
    """Return array[at + AHEAD], or the last item where that is past the end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        items = context.make_array(array)(context, builder, args[0])
        wanted = builder.add(args[1], args[1].type(AHEAD))
        last = builder.sub(items.nitems, items.nitems.type(1))
        index = builder.select(builder.icmp_signed("<", wanted, last), wanted, last)
        return builder.load(cgutils.get_item_pointer(context, builder, array, items, [index]))

    return array.dtype(array, types.intp), emit


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v16f32", _FLOATS, *args)

    return _vector(_vector, _vector, _vector), emit


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _fold(builder: Any, lanes: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Reduce as a tree, whose order is the same on every CPU."""
    width = LANES
    while width > 1:
        width //= 2
        masks = (ir.VectorType(_I32, width)(list(range(at, at + width))) for at in (0, width))
        lanes = combine(*(builder.shuffle_vector(lanes, lanes, mask) for mask in masks))
    return builder.extract_element(lanes, _I32(0))


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Return the larger of each pair of lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _larger(builder, *args)

    return _vector(_vector, _vector), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, args[0], builder.fadd)

    return types.float32(_vector), emit


@intrinsic
def largest(_: Any, value: Any) -> Any:
    """Return the largest lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, args[0], partial(_larger, builder))

    return types.float32(_vector), emit


def _add_product(builder: Any, address: Any, left: Any, right: Any) -> None:
    before = builder.load(address, align=8)
    builder.store(_call(builder, "llvm.fmuladd.v16f64", _DOUBLES, left, right, before), address, 8)


@intrinsic
def accumulate(_: Any, array: Any, index: Any, left: Any, right: Any) -> Any:
    """Add left * right to the 16 float64 from array[index] on, multiplying in float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, _DOUBLES)
        _add_product(builder, address, *(builder.fpext(arg, _DOUBLES) for arg in args[2:]))

    return types.void(array, index, _vector, _vector), emit


@intrinsic
def add_outer_products(_: Any, out: Any, index: Any, left: Any, right: Any) -> Any:
    """Add left′ right to the 16 × 16 of `out` at `index`, for float64 arrays of 16 columns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = context.make_array(out)(context, builder, args[0])
        lefts = context.make_array(left)(context, builder, args[2])
        rights = context.make_array(right)(context, builder, args[3])
        rows = builder.extract_value(lefts.shape, 0)
        out_width = builder.extract_value(target.shape, 1)
        corner = _address(context, builder, signature, args, ir.DoubleType())
        vectors = builder.bitcast(rights.data, _DOUBLES.as_pointer())
        # As many sums at a time as stay in registers; their values do not depend on that.
        held = 8 if "+avx512f" in context.codegen().magic_tuple()[-1] else 2
        for first in range(0, LANES, held):
            some = range(first, first + held)
            sums = {at: cgutils.alloca_once_value(builder, _DOUBLES(None)) for at in some}
            with cgutils.for_range(builder, rows) as loop:
                vector = builder.load(builder.gep(vectors, [loop.index]), align=8)
                row = builder.gep(lefts.data, [builder.mul(loop.index, rows.type(LANES))])
                for at, running in sums.items():
                    factor = _repeat(builder, builder.load(builder.gep(row, [_I32(at)])))
                    _add_product(builder, running, factor, vector)
            for at, running in sums.items():
                line = builder.gep(corner, [builder.mul(out_width, rows.type(at))])
                address = builder.bitcast(line, _DOUBLES.as_pointer())
                _add_product(builder, address, builder.load(running), _DOUBLES([1.0] * LANES))

    return types.void(out, index, left, right), emit


@intrinsic
def kept_if(_: Any, condition: Any, value: Any) -> Any:
    """Return `value` if `condition`, else 0, without the branch that LLVM would emit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        opaque = ir.InlineAsm(ir.FunctionType(_I32, [_I32]), "", "=r,0")
        mask = builder.call(opaque, [builder.sext(args[0], _I32)])
        return builder.bitcast(builder.and_(builder.bitcast(args[1], _I32), mask), args[1].type)

    return types.float32(types.boolean, types.float32), emit


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return word(word), emit


@intrinsic
def shared_fraction(_: Any, own: Any, other: Any) -> Any:
    """Return, per lane, two nodes' communities in common over the other node's count.

    A lane's bits are a 16-bit set of communities, with the node's count above them.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mine, theirs = (builder.bitcast(arg, _INTS) for arg in args)
        both = builder.and_(builder.and_(mine, theirs), _repeat(builder, _I32(0xFFFF)))
        common = _call(builder, "llvm.ctpop.v16i32", _INTS, both)
        count = builder.lshr(theirs, _repeat(builder, _I32(16)))
        return builder.fdiv(builder.sitofp(common, _FLOATS), builder.sitofp(count, _FLOATS))

    return _vector(_vector, _vector), emit


def _define_operator(python_operator: Callable[..., Any], instruction: str) -> None:
    @type_callable(python_operator)
    def result_type(_: Any) -> Any:
        return lambda left, right: _vector if left == right == _vector else None

    @lower_builtin(python_operator, _VectorType, _VectorType)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
