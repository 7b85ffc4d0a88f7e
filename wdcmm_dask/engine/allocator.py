"""What the allocators do with freed memory. Only glibc's can be told; others are left alone."""

import ctypes
import os
from contextlib import suppress

#: The numbers of `mallopt`'s settings.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def reuse_freed_memory() -> None:
    """One heap for all threads and for Arrow, which keeps what is freed.

    Otherwise each large array is new pages, and clearing those takes a tenth of a run. This
    changes the whole process, so it is for the command alone.
    """
    with suppress(AttributeError, OSError, TypeError, ValueError):
        if os.confstr("CS_GNU_LIBC_VERSION"):
            for setting in ((_TRIM_THRESHOLD, 2**31 - 1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
                ctypes.CDLL(None).mallopt(*setting)
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def return_freed_memory() -> None:
    """Give it back to the system, so that it does not count against a worker's limit."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
