"""Which chart answers each question: the first of its charts that the result has the data for."""

from collections.abc import Callable

from wdcmm_dask.report import evidence, many, nodes
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.findings import Findings

_CHARTS: dict[str, list[Callable[[Findings], Chart | None]]] = {
    "sweep": [evidence.sweep],
    "spectrum": [evidence.spectrum],
    "sizes": [evidence.sizes, many.sizes],
    "overlap": [evidence.overlap],
    "block_matrix": [evidence.block_matrix, many.community_links, many.group_links],
    "flow": [evidence.flow],
    "shares": [nodes.shares],
    "cone": [nodes.cone],
    "network": [nodes.network, many.group_map],
}
_FEW = "a run with at most 64 communities, or with k given"
_INSTEAD = "Use plot_sweep, plot_sizes, plot_block_matrix or plot_network"
#: What each plot needs that a result may lack.
NEEDS = {
    "spectrum": "eigenvalues, which its run did not compute. Use plot_sweep",
    "flow": "directed edges. Run detect with directed=True",
    "network": "a sample of its nodes. Run detect again",
    "overlap": f"the members in common, from {_FEW}. {_INSTEAD}",
    **dict.fromkeys(("shares", "cone"), f"a sample of all k shares, from {_FEW}. {_INSTEAD}"),
}


def plot(name: str, found: Findings) -> Chart | None:
    """Return None if the result does not hold what the plot needs."""
    charts = _CHARTS[name]
    if name == "sweep" and any(scale["chosen"] for scale in found.run.get("scales", ())):
        charts = [many.scales]
    return next(filter(None, (draw(found) for draw in charts)), None)
