"""Compiling on two cores: while a first run loads its graph, a helper warms up the later steps.

The helper runs them on a toy graph, and leaves their machine code in the cache. The run never
waits for it, and compiles whatever it needs before the helper has.
"""

import atexit
import gc
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache

from wdcmm_dask.engine.forkserver import same_imports


@cache
def start_if_cold(is_many: bool) -> None:
    import psutil

    from wdcmm_dask.kernels.cache import is_worth_compiling_ahead
    from wdcmm_dask.kernels.em import em_step
    from wdcmm_dask.kernels.overlap import sparse_em_step

    slowest = sparse_em_step if is_many else em_step
    if not is_worth_compiling_ahead(slowest) or psutil.cpu_count() == 1:
        return
    command = [sys.executable, "-m", __name__, "many" if is_many else "few"]
    silent = subprocess.DEVNULL
    with suppress(OSError):
        helper = subprocess.Popen(
            command, stdin=silent, stdout=silent, stderr=silent, env=os.environ | same_imports()
        )
        atexit.register(helper.wait)
        atexit.register(helper.terminate)


def warm_up(is_many: bool) -> None:
    """Run the second half of a detection on a toy graph, to compile its kernels in order."""
    import numpy as np

    from wdcmm_dask.engine.runner import Runner
    from wdcmm_dask.graph.block import Block
    from wdcmm_dask.graph.matrix import Matrix
    from wdcmm_dask.kernels.cache import skip_extensions
    from wdcmm_dask.kernels.covers import count_common, highest_ranked
    from wdcmm_dask.membership.dense_fit import DenseFit
    from wdcmm_dask.membership.em import FROM_PARTITION, refine
    from wdcmm_dask.membership.sparse_fit import as_sparse_fit
    from wdcmm_dask.partition.description_length import DescriptionLength
    from wdcmm_dask.partition.louvain import partition
    from wdcmm_dask.partition.objective import Objective
    from wdcmm_dask.partition.sparse_em import SparseEM
    from wdcmm_dask.selection.sweep import modularities_of

    skip_extensions()
    # Two pairs of nodes.
    block = Block(0, np.arange(5), np.array([1, 0, 3, 2], np.uint32), np.ones(4, np.float32))
    degrees, labels = np.array([np.ones(4), np.zeros(4)]), np.array([0, 0, 1, 1], np.int32)
    matrix = Matrix(Runner(), [block], [degrees], np.array([0, 4]), 1.0, 4, 4, 4.0, 0.0)
    if is_many:
        shares = SparseEM(matrix, 0.2, 1.0).fit_with_relabelling([labels])
        modularities_of(matrix, [as_sparse_fit(matrix, shares)])
    else:
        partition(matrix, Objective(1.0), seed=0)
        start = DenseFit(np.eye(2), np.eye(2), None)
        rows = [np.eye(2, dtype=np.float32)[labels]]
        refined = refine(matrix, rows, start, FROM_PARTITION)
        DescriptionLength.of(matrix).score_each([refined] * 2)
        modularities_of(matrix, [refined])
    count_common(np.arange(5), labels, 2)
    highest_ranked(labels, np.arange(4), 2, 1)


if __name__ == "__main__":
    gc.disable()
    # Numba would import SciPy's BLAS, which takes a third of a second and no kernel uses.
    sys.modules["scipy.linalg.cython_blas"] = None  # type: ignore[assignment]
    warm_up(sys.argv[1] == "many")
