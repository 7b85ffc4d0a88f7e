"""A block's weights, in one byte each where it has few different ones.

Kernels get `(codes, values)`. Entry i weighs `values[codes[i]]`, or `values[i]` if there are no
codes. Both forms share one compiled kernel, and give the same bits.
"""

from typing import Any, TypeAlias

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import fetch_line

Weights: TypeAlias = tuple[np.ndarray, np.ndarray]
#: A block's `indptr`, `indices` and weights, and the column of its first row.
CSR: TypeAlias = tuple[np.ndarray, np.ndarray, Weights, int]
NO_CODES = np.empty(0, np.uint8)
_MOST_VALUES, _SLOT_BITS = 256, 12


def coded(weights: np.ndarray) -> Weights:
    """Return nonzero float32 `weights` as (codes, values), with no codes if too many differ."""
    codes, values = np.empty(len(weights), np.uint8), np.empty(_MOST_VALUES, np.uint32)
    slots = np.zeros((1 << _SLOT_BITS, 2), np.uint32)
    count = _encode(weights.view(np.uint32), slots, codes, values)
    return (codes, values[:count].view(np.float32)) if count else (NO_CODES, weights)


@kernel
def _encode(bits: np.ndarray, slots: np.ndarray, codes: np.ndarray, values: np.ndarray) -> int:
    """Return the number of different values, or 0 if there are too many."""
    count = 0
    for at in range(len(bits)):
        value = bits[at]
        slot = np.uint64(value) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - _SLOT_BITS)
        while slots[slot, 0] != value:
            if slots[slot, 0]:
                slot = (slot + np.uint64(1)) & np.uint64((1 << _SLOT_BITS) - 1)
            elif count == _MOST_VALUES:
                return 0
            else:
                slots[slot, 0], slots[slot, 1], values[count] = value, count, value
                count += 1
        codes[at] = slots[slot, 1]
    return count


def _address(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, Any]:
    """Return whether there are codes, the entry's first byte in either form, and the values."""
    codes, values = (
        context.make_array(kind)(context, builder, builder.extract_value(args[0], at))
        for at, kind in enumerate(signature.args[0])
    )
    has_codes = builder.icmp_signed(">", codes.nitems, codes.nitems.type(0))
    plain = builder.bitcast(builder.gep(values.data, [args[1]]), codes.data.type)
    return has_codes, builder.select(has_codes, builder.gep(codes.data, [args[1]]), plain), values


@intrinsic
def weight_at(_: Any, weights: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        has_codes, byte, values = _address(context, builder, signature, args)
        code = builder.zext(builder.load(byte), args[1].type)
        return builder.load(builder.gep(values.data, [builder.select(has_codes, code, args[1])]))

    return weights[1].dtype(weights, types.intp), emit


@intrinsic
def prefetch_weight(_: Any, weights: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        fetch_line(builder, _address(context, builder, signature, args)[1])

    return types.void(weights, types.intp), emit
