"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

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
    """Return the function compiled so that only kernels can call it."""
    return numba.njit(function, **_HELPER_OPTIONS)


def inlined(function: _Function) -> _Function:
    """Return a helper that is always inlined, for loops where a call costs more than the work."""
    return numba.njit(function, forceinline=True, **_HELPER_OPTIONS)
