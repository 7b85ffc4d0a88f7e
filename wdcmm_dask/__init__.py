"""Overlapping communities in large weighted and signed graphs, on Dask.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wdcmm_dask._version import __version__
from wdcmm_dask.errors import ConvergenceWarning, InputError, ResultWarning

if TYPE_CHECKING:
    from wdcmm_dask.api import detect, estimate_k, history, modularity, read_graph, score
    from wdcmm_dask.estimator import WDCMM
    from wdcmm_dask.generator.generating import generate
    from wdcmm_dask.graph.graph import Graph
    from wdcmm_dask.result import Result, load
    from wdcmm_dask.windows import detect_windows

__all__ = [
    "WDCMM",
    "ConvergenceWarning",
    "Graph",
    "InputError",
    "Result",
    "ResultWarning",
    "__version__",
    "detect",
    "detect_windows",
    "estimate_k",
    "generate",
    "history",
    "load",
    "modularity",
    "read_graph",
    "score",
]

#: The modules of the names that `api` does not define.
_MODULES = {
    "Graph": "graph.graph",
    "Result": "result",
    "WDCMM": "estimator",
    "detect_windows": "windows",
    "generate": "generator.generating",
    "load": "result",
}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, since Dask and numba take a second to import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
