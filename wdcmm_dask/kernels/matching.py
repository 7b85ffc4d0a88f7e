"""A maximum-weight bipartite matching, by shortest augmenting paths (the Hungarian method).

SciPy's clears arrays of all columns for each row. Here a row costs only what its search reaches.
"""

import heapq

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import empty, full


@kernel
def max_weight_matching(
    indptr: np.ndarray, indices: np.ndarray, gains: np.ndarray, order: np.ndarray, columns: int
) -> np.ndarray:
    """Return each row's column, or −1. Gains are integers, and rows are added in `order`."""
    rows, far = len(order), np.int64(2**62)
    # Column `columns + row` stands for leaving that row alone.
    width = columns + rows
    column_of, row_of = full(rows, -1, np.int64), full(width, -1, np.int64)
    profit, price = full(rows, 0, np.int64), full(width, 0, np.int64)
    distance, reached_from = full(width, far, np.int64), empty(width, np.int64)
    touched = empty(width, np.int64)
    for first in order:
        # Of two columns at one distance, the one that is free comes first.
        heap, count = [(far, far, far)], 0
        row, length, column = first, np.int64(0), np.int64(0)
        while row >= 0:
            for at in range(indptr[row], indptr[row + 1] + 1):
                is_edge = at < indptr[row + 1]
                column = indices[at] if is_edge else columns + row
                through = length + profit[row] + price[column] - (gains[at] if is_edge else 0)
                if through < distance[column]:
                    if distance[column] == far:
                        touched[count] = column
                        count += 1
                    distance[column], reached_from[column] = through, row
                    heapq.heappush(heap, (through, np.int64(row_of[column] >= 0), column))
            length, _, column = heapq.heappop(heap)
            while length > distance[column]:
                length, _, column = heapq.heappop(heap)
            row = row_of[column]

        profit[first] -= length
        for each in touched[:count]:
            if distance[each] < length:
                price[each] += length - distance[each]
                profit[row_of[each]] -= length - distance[each]
            distance[each] = far
        while column >= 0:
            row = row_of[column] = reached_from[column]
            column_of[row], column = column, column_of[row]
    for row in range(rows):
        if column_of[row] >= columns:
            column_of[row] = -1
    return column_of
