"""Bytes that a pass moves, and the time that takes: python jobs/benchmarks/traffic.py EDGES"""

import sys
from concurrent.futures import ThreadPoolExecutor
from timeit import repeat

import numpy as np
from dask.system import CPU_COUNT

import wdcmm_dask as wd
from wdcmm_dask.graph.matrix import Matrix


def ones(rows: int) -> np.ndarray:
    return np.ones((rows, 16), np.float32)


def seconds_for_a_pass(matrix: Matrix, times: int) -> float:
    thin = matrix.runner.map(ones, np.diff(matrix.starts).tolist())
    return min(
        repeat(lambda: matrix.runner.collect(len, matrix.multiply(thin)), number=1, repeat=times)
    )


def bandwidth() -> float:
    """Bytes a second, with every core reading its own array from end to end."""
    arrays = [np.ones(2**26, np.int64) for _ in range(CPU_COUNT)]
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        seconds = min(repeat(lambda: list(pool.map(np.max, arrays)), number=1, repeat=5))
    return sum(array.nbytes for array in arrays) / seconds


def main(edges: str) -> None:
    with wd.read_graph(edges) as graph:
        matrix = graph._open().matrix
        moved, rate = 69 * matrix.nonzeros + 200 * matrix.nodes, bandwidth()
        print(f"Memory: {moved / 1e9:.2f} GB at {rate / 1e9:.1f} GB/s is {moved / rate:.3f} s")
        print(f"A pass takes {seconds_for_a_pass(matrix, 5):.3f} s")


if __name__ == "__main__":
    main(sys.argv[1])
