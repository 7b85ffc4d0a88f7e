"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: The newest numba whose internals `_QuickCache` was tested with. Later ones use their own cache.
_KNOWN_NUMBA = (0, 68)


class _QuickCache(FunctionCache):
    """Loads machine code without first importing numba's whole compiler, which takes 0.3 s."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    # A read-only container has nowhere to cache; the kernel is the same, compiled anew.
    with suppress(RuntimeError):
        compiled.enable_caching()
        if numba.version_info.short <= _KNOWN_NUMBA:
            compiled._cache.__class__ = _QuickCache
    return compiled
