"""Imported only by the helper from which the command forks its workers, which inherit all this."""

import gc

from wdcmm_dask.engine import cluster_runner  # noqa: F401
from wdcmm_dask.engine.allocator import reuse_freed_memory
from wdcmm_dask.kernels.cache import skip_extensions

reuse_freed_memory()
skip_extensions()
gc.freeze()
gc.set_threshold(50_000)
