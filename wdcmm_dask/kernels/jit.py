"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from wdcmm_dask.kernels.cache import keep_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    if not numba.config.DISABLE_JIT:
        keep_on_disk(compiled)
    return compiled


def inlined(function: _Function) -> _Function:
    """A few lines of a kernel's inner loop, for which a call would cost more than the work."""
    return numba.njit(function, nogil=True, error_model="numpy", forceinline=True)
