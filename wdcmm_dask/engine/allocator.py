"""Control what the allocator does with freed memory. Only glibc's is changed."""

import ctypes
import mmap
import os
from contextlib import suppress
from functools import cache

#: The numbers of `mallopt`'s settings.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_HEAP_AHEAD = 1 << 30
#: The address from which on the heap has huge pages; 0 if the allocator was left as it is.
_heap_start = 0


def reuse_freed_memory() -> None:
    """Make all threads and Arrow share one heap, which keeps the memory that is freed.

    Otherwise each large array is new pages, and clearing those takes a tenth of a run. This
    changes the whole process, so it is for the command alone.
    """
    global _heap_start
    with suppress(AttributeError, OSError, TypeError, ValueError):
        if os.confstr("CS_GNU_LIBC_VERSION"):
            for setting in ((_TRIM_THRESHOLD, 2**31 - 1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
                _libc().mallopt(*setting)
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
            _heap_start = _libc().sbrk(0) // mmap.PAGESIZE * mmap.PAGESIZE
            ask_for_huge_pages()


def return_freed_memory() -> None:
    """Give freed memory back to the system, so that it does not count against a worker's limit."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):
        _libc().malloc_trim(0)
        ask_for_huge_pages()


def resident_bytes() -> int:
    import psutil

    return psutil.Process().memory_info().rss


def ask_for_huge_pages() -> None:
    """Ask for huge pages in our heap and at its next addresses, which cost nothing until they are
    used. They halve the time of scattered reads. NumPy asks for its large arrays, but in vain where
    Arrow or a kernel has used the same place before."""
    if _heap_start:
        libc = _libc()
        ahead = libc.malloc(ctypes.c_size_t(_HEAP_AHEAD))
        size = ctypes.c_size_t(libc.sbrk(0) - _heap_start)
        libc.madvise(ctypes.c_void_p(_heap_start), size, mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(ahead))


@cache
def _libc() -> ctypes.CDLL:
    libc = ctypes.CDLL(None)
    libc.malloc.restype = libc.sbrk.restype = ctypes.c_void_p
    return libc
