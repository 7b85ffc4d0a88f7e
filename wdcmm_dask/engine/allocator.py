"""Control what the allocator does with freed memory. Only glibc's is changed."""

import ctypes
import mmap
import os
from contextlib import suppress

#: The numbers of `mallopt`'s settings.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_HEAP_AHEAD = 1 << 30
_heap_is_ours = False


def reuse_freed_memory() -> None:
    """Make all threads and Arrow share one heap, which keeps the memory that is freed.

    Otherwise each large array is new pages, and clearing those takes a tenth of a run. This
    changes the whole process, so it is for the command alone.
    """
    global _heap_is_ours
    with suppress(AttributeError, OSError, TypeError, ValueError):
        if os.confstr("CS_GNU_LIBC_VERSION"):
            for setting in ((_TRIM_THRESHOLD, 2**31 - 1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
                ctypes.CDLL(None).mallopt(*setting)
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
            _heap_is_ours = True
            _ask_for_huge_pages()


def return_freed_memory() -> None:
    """Give freed memory back to the system, so that it does not count against a worker's limit."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        if _heap_is_ours:
            _ask_for_huge_pages()


def resident_bytes() -> int:
    import psutil

    return psutil.Process().memory_info().rss


def _ask_for_huge_pages() -> None:
    """Ask for huge pages at the heap's next addresses, which cost nothing until they are used.
    NumPy asks for its large arrays, but in vain where Arrow has used the same place before."""
    libc, size = ctypes.CDLL(None), ctypes.c_size_t(_HEAP_AHEAD)
    libc.malloc.restype = ctypes.c_void_p
    if start := libc.malloc(size):
        libc.madvise(ctypes.c_void_p(start - start % mmap.PAGESIZE), size, mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))
