"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from wdcmm_dask.kernels.cache import keep_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])


#: Numba would also compile a way to call each function from C, and each helper from Python.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    compiled = numba.njit(function, **_OPTIONS)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(compiled)
    return compiled


def helper(function: _Function) -> _Function:
    """A function that only kernels can call."""
    return numba.njit(function, **_HELPER_OPTIONS)


def inlined(function: _Function) -> _Function:
    """A helper in an inner loop, for which a call would cost more than the work."""
    return numba.njit(function, forceinline=True, **_HELPER_OPTIONS)


@intrinsic
def set_all(_: Any, array: Any, value: Any) -> Any:
    """A new array, with `value` everywhere. `np.full` and `np.zeros` are slow to compile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        items = context.make_array(array)(context, builder, args[0])
        item = context.cast(builder, args[1], value, array.dtype)
        with cgutils.for_range(builder, items.nitems) as loop:
            builder.store(item, builder.gep(items.data, [loop.index]))
        context.nrt.incref(builder, array, args[0])
        return args[0]

    return array(array, value), emit
