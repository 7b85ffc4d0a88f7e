"""What kernels use in place of `np.empty`, `np.full`, `min` and `max`.

Numba compiles those as functions of their own, once for each kind of argument, which is a tenth of
a first run. These are written straight into their caller. Only kernels can call them.
"""

import operator
from collections.abc import Callable
from itertools import accumulate
from typing import Any

from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

_ALIGNMENT = 32


def _allocate(context: Any, builder: Any, kind: Any, shape: Any, shape_kind: Any) -> Any:
    sizes = [(shape, shape_kind)]
    if isinstance(shape_kind, BaseTuple):
        sizes = list(zip(cgutils.unpack_tuple(builder, shape), shape_kind, strict=True))
    shape = [context.cast(builder, *size, types.intp) for size in sizes]
    item = context.get_data_type(kind.dtype)
    itemsize = context.get_constant(types.intp, context.get_abi_sizeof(item))
    *strides, size = accumulate(reversed(shape), builder.mul, initial=itemsize)
    memory = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)
    data = builder.bitcast(context.nrt.meminfo_data(builder, memory), item.as_pointer())
    place = cgutils.alloca_once(builder, context.get_value_type(kind), zfill=True)
    array = context.make_array(kind)(context, builder, ref=place)
    context.populate_array(
        array, data=data, shape=shape, strides=strides[::-1], itemsize=itemsize, meminfo=memory
    )
    return builder.load(place)


def _array_of(shape: Any, dtype: Any) -> Any:
    dimensions = len(shape) if isinstance(shape, BaseTuple) else 1
    return types.Array(dtype.dtype, dimensions, "C")


@intrinsic
def empty(_: Any, shape: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _allocate(context, builder, signature.return_type, args[0], shape)

    return _array_of(shape, dtype)(shape, dtype), emit


@intrinsic
def full(_: Any, shape: Any, value: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        allocated = _allocate(context, builder, signature.return_type, args[0], shape)
        array = context.make_array(signature.return_type)(context, builder, allocated)
        item = context.cast(builder, args[1], value, dtype.dtype)
        item = context.get_value_as_data(builder, dtype.dtype, item)
        with cgutils.for_range(builder, array.nitems) as loop:
            builder.store(item, builder.gep(array.data, [loop.index]))
        return allocated

    return _array_of(shape, dtype)(shape, value, dtype), emit


def _second_if(compare: Callable[[Any, Any], bool], typing: Any, first: Any, second: Any) -> Any:
    kind = typing.unify_types(first, second)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wins = context.get_function(compare, types.boolean(kind, kind))(builder, args[::-1])
        return builder.select(wins, args[1], args[0])

    return kind(kind, kind), emit


@intrinsic
def smaller(typing: Any, first: Any, second: Any) -> Any:
    return _second_if(operator.lt, typing, first, second)


@intrinsic
def larger(typing: Any, first: Any, second: Any) -> Any:
    return _second_if(operator.gt, typing, first, second)
