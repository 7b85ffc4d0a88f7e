"""Time the product kernel against SciPy on one thread: python jobs/benchmarks/kernel.py EDGES"""

import sys
from timeit import repeat

import numpy as np
import scipy.sparse as sp

import wdcmm_dask as wd
from wdcmm_dask.kernels.product import multiply
from wdcmm_dask.kernels.simd import aligned_empty


def main(edges: str) -> None:
    with wd.read_graph(edges) as graph:
        matrix = graph._open().matrix
        blocks = matrix.runner.gather(matrix.blocks)
    nodes = matrix.nodes
    whole = sp.vstack(
        [
            sp.csr_array(
                (b.weights, b.indices.astype("i4"), b.indptr.astype("i4")), (b.rows, nodes)
            )
            for b in blocks
        ],
        format="csr",
    )
    thin, ones = aligned_empty(nodes, 16), np.ones(nodes, np.float32)
    thin[:] = np.random.default_rng(0).random(thin.shape)

    def ours() -> np.ndarray:
        out = aligned_empty(nodes, 16)
        for block in blocks:
            multiply(block.csr, thin, ones, out[block.start :])
        return out

    np.testing.assert_allclose(ours(), whole @ thin, rtol=1e-3)
    kernel = min(repeat(ours, number=1, repeat=5))
    scipy = min(repeat(lambda: whole @ thin, number=1, repeat=5))
    print(f"{whole.nnz:,} nonzeros × 16 columns of float32, one thread, best of 5")
    print(f"SciPy {scipy:.3f} s, kernel {kernel:.3f} s: {scipy / kernel:.1f} times as fast")


if __name__ == "__main__":
    main(sys.argv[1])
