"""The fork server imports this module, so that every worker inherits its imports and settings."""

import gc

from wdcmm_dask.engine import cluster_runner  # noqa: F401
from wdcmm_dask.engine.allocator import reuse_freed_memory
from wdcmm_dask.kernels.cache import skip_extensions

reuse_freed_memory()
skip_extensions()
gc.freeze()
gc.set_threshold(50_000)
