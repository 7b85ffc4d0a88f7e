"""Numbering integers and texts in their sorted order.

Values go through a hash table, texts by their hashes, and only the distinct ones are sorted.
"""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.kernels.hashing import scramble
from wdcmm_dask.kernels.jit import helper, inlined, kernel
from wdcmm_dask.kernels.primitives import empty, full, larger, smaller
from wdcmm_dask.kernels.simd import load_word, prefetch, upcoming

#: The bytes of text in one key. Its last byte counts what is left, up to one more than this.
_STEP = 7
#: A place in the hash table. It is free while its number is 0.
_SLOT = np.dtype([("key", np.uint64), ("number", np.uint32)])
#: The table starts with room for this many keys, and has this many slots for each.
_FIRST_ROOM, _SLOTS_PER_KEY = 80_000, 2
#: Buckets up to this size are left to the closing insertion sort.
_SMALL = 24


@kernel
def translate(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Set out = table[codes], without NumPy's copy of the codes to 64 bits."""
    for at in range(len(codes)):
        prefetch(table, (upcoming(codes, at),))
        out[at] = table[codes[at]]


@kernel
def mark(codes: np.ndarray, bit: int, flags: np.ndarray) -> None:
    for at in range(len(codes)):
        prefetch(flags, (upcoming(codes, at),))
        flags[codes[at]] |= bit


def factorize(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct values of int64 or uint64 arrays, and each value's position."""
    seen, codes, table = factorize_unsorted(arrays)
    distinct, order = np.sort(seen.view(arrays[0].dtype)), np.empty(len(seen), np.uint32)
    _number(_read_only(distinct.view(np.uint64)), table, seen, len(seen), order)
    del table
    positions = np.empty(len(seen), np.uint32)
    positions[order] = np.arange(len(seen), dtype=np.uint32)
    translate(codes, positions, codes)
    return distinct, codes


def factorize_unsorted(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Return the distinct values as they first occur, each value's place there, and the table."""
    codes = np.empty(sum(map(len, arrays)), np.uint32)
    table, seen, count, done = np.empty(0, _SLOT), np.empty(0, np.uint64), 0, 0
    for array in arrays:
        keys = array.view(np.uint64)
        while len(keys):
            if count == len(seen):
                earlier, room = seen, min(max(4 * count, _FIRST_ROOM), count + len(codes) - done)
                del table
                table = np.zeros(int(_SLOTS_PER_KEY * room) + 1, _SLOT)
                seen = np.empty(room, np.uint64)
                _number(_read_only(earlier), table, seen, 0, np.empty(count, np.uint32))
            taken, count = _number(_read_only(keys), table, seen, count, codes[done:])
            keys, done = keys[taken:], done + taken
    return seen[:count], codes, table


@kernel
def first_places(codes: np.ndarray, count: int) -> np.ndarray:
    """Return where each of `count` codes first occurs, given that they first occur in order."""
    places, code = empty(count + 1, np.int64), 0
    for at in range(len(codes)):
        places[code] = at
        code += codes[at] == code
    return places[:count]


def _read_only(keys: np.ndarray) -> np.ndarray:
    """Return a read-only view, like Arrow's arrays, so that numba compiles only one kernel."""
    keys = keys.view()
    keys.flags.writeable = False
    return keys


def factorize_texts(offsets: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each distinct text, in byte order, and each text's position.

    Text i is `data[offsets[i] : offsets[i + 1]]`.
    """
    size = len(offsets) - 1
    order, codes = np.arange(size, dtype=np.uint32), np.empty(size, np.uint32)
    heads = _sort_texts(offsets, data, order, codes)
    codes[order] = np.cumsum(heads, dtype=np.uint32) - np.uint32(1)
    return order[heads], codes


@inlined
def _word(data: np.ndarray, start: int, at: int, size: int) -> np.uint64:
    """Return 8 bytes of a text from `at` on; near its end its last 8, or all of a shorter one."""
    if size >= 8:
        return load_word(data, (start + smaller(at, size - 8),))
    word = np.uint64(0)
    for index in range(size):
        word = word << np.uint64(8) | np.uint64(data[np.uint64(start + index)])
    return word


@kernel
def hash_texts(offsets: np.ndarray, data: np.ndarray) -> np.ndarray:
    hashes = empty(len(offsets) - 1, np.uint64)
    for text in range(len(hashes)):
        start, size = offsets[text], offsets[text + 1] - offsets[text]
        value = np.uint64(size)
        for at in range(0, size, 8):
            value = scramble(value) ^ _word(data, start, at, size)
        hashes[text] = value
    return hashes


@kernel
def match_texts(
    offsets: np.ndarray, data: np.ndarray, codes: np.ndarray, starts: np.ndarray, known: np.ndarray
) -> bool:
    """Return whether each text equals that of its code among the `known` ones."""
    differences = np.uint64(0)
    for text in range(len(codes)):
        # Two trips to memory lead to that text, and each is begun some texts ahead.
        prefetch(starts, (upcoming(codes, text),))
        prefetch(known, (starts[codes[smaller(text + 48, len(codes) - 1)]],))
        start, size, other = offsets[text], offsets[text + 1] - offsets[text], starts[codes[text]]
        if size != starts[codes[text] + 1] - other:
            return False
        for at in range(0, size, 8):
            differences |= _word(data, start, at, size) ^ _word(known, other, at, size)
    return not differences


@inlined
def _first_slot(key: np.uint64, slots: np.uint64) -> np.uint64:
    half = np.uint64(32)
    mixed = key * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed ^ mixed >> half) * np.uint64(0xBF58476D1CE4E5B9) >> half) * slots >> half


@kernel
def _number(
    keys: np.ndarray, table: np.ndarray, seen: np.ndarray, count: int, codes: np.ndarray
) -> tuple[int, int]:
    """Number keys in the order of their first sight, until `seen` has no room for a new one.

    Returns how many keys were taken, and the new `count` of those seen.
    """
    slots = np.uint64(len(table))
    for at in range(len(keys)):
        ahead = _first_slot(upcoming(keys, at), slots)
        prefetch(table, (ahead,))
        prefetch(table, (ahead + np.uint64(2),))
        key = keys[at]
        place = _first_slot(key, slots)
        while table[place]["key"] != key and table[place]["number"]:
            place = place + np.uint64(1) if place + np.uint64(1) < slots else np.uint64(0)
        slot = table[place]
        if not slot["number"]:
            if count == len(seen):
                return at, count
            seen[np.uint64(count)] = slot["key"] = key
            count += 1
            slot["number"] = count
        codes[at] = slot["number"] - 1
    return len(keys), count


@kernel
def _sort_texts(
    offsets: np.ndarray, data: np.ndarray, order: np.ndarray, spare_order: np.ndarray
) -> np.ndarray:
    """Sort `order` a few bytes at a time, and mark where a text differs from the one before."""
    size = len(order)
    keys, spare_keys = empty(size, np.uint64), empty(size, np.uint64)
    heads = full(size, False, np.bool_)
    tied, depth = [(0, size)], 0
    while tied:
        # All keys first: apart from the sorting, these scattered reads can be fetched ahead.
        for low, high in tied:
            for at in range(low, high):
                prefetch(offsets, (upcoming(order, at),))
                prefetch(data, (offsets[order[smaller(at + 16, size - 1)]] + depth,))
                keys[at] = _key(data, offsets[order[at]] + depth, offsets[order[at] + 1])
        groups, tied, depth = tied, tied[:0], depth + _STEP
        for low, high in groups:
            # Most groups are one text repeated, and radix_sort would allocate before it saw that.
            for at in range(low + 1, high):
                if keys[at] != keys[low]:
                    radix_sort(keys[low:high], order[low:high], spare_keys, spare_order)
                    break
            first = low
            for at in range(low + 1, high + 1):
                if at == high or keys[at] != keys[first]:
                    heads[first] = True
                    if at - first > 1 and keys[first] & np.uint64(255) > _STEP:
                        tied.append((first, at))
                    first = at
    return heads


@helper
def _key(data: np.ndarray, at: int, end: int) -> np.uint64:
    """Return the next bytes of a text, as a number that sorts as they do."""
    word = np.uint64(smaller(end - at, _STEP + 1))
    for step in range(smaller(end - at, _STEP)):
        word |= np.uint64(data[np.uint64(at + step)]) << np.uint64(56 - 8 * step)
    return word


@helper
def radix_sort(
    keys: np.ndarray, payload: np.ndarray, spare_keys: np.ndarray, spare_payload: np.ndarray
) -> None:
    """Sort unsigned `keys` in place, and `payload` with them. The spares are scratch space.

    Splitting on the leading bits soon brings a bucket into cache, however wide the keys are.
    """
    ends = empty(4097, np.int64)
    pending = [(0, len(keys))]
    while pending:
        low, high = pending.pop()
        span = range(np.uint64(low), np.uint64(high))
        least, most = ~np.uint64(0), np.uint64(0)
        for at in span:
            least, most = smaller(least, np.uint64(keys[at])), larger(most, np.uint64(keys[at]))
        if least >= most:
            continue
        # Few buckets while the writes go to memory, and about one for each key once in cache.
        buckets = 256 if high - low > 16384 else smaller(high - low, 4096)
        shift = np.uint64(0)
        while (most - least) >> shift >= buckets:
            shift += np.uint64(1)
        ends[:buckets] = 0
        for at in span:
            ends[(np.uint64(keys[at]) - least) >> shift] += 1
            spare_keys[at], spare_payload[at] = keys[at], payload[at]
        filled = low
        for bucket in range(buckets):
            if ends[bucket] > _SMALL:
                pending.append((filled, filled + ends[bucket]))
            ends[bucket], filled = filled, filled + ends[bucket]
        for at in span:
            digit = (np.uint64(spare_keys[at]) - least) >> shift
            place = np.uint64(ends[digit])
            ends[digit] += 1
            keys[place], payload[place] = spare_keys[at], spare_payload[at]

    for at in range(1, len(keys)):
        key, item, hole = keys[at], payload[at], at
        while hole > 0 and keys[hole - 1] > key:
            keys[hole], payload[hole] = keys[hole - 1], payload[hole - 1]
            hole -= 1
        keys[hole], payload[hole] = key, item
