"""Which chart answers each question: the first of its charts that the result has the data for."""

from collections.abc import Callable

from wdcmm_dask.report import community_charts, group_charts, node_charts
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.findings import Findings

_CHARTS: dict[str, list[Callable[[Findings], Chart | None]]] = {
    "sweep": [community_charts.plot_sweep],
    "spectrum": [community_charts.plot_spectrum],
    "sizes": [community_charts.plot_sizes, group_charts.plot_sizes],
    "overlap": [community_charts.plot_overlap],
    "block_matrix": [
        community_charts.plot_block_matrix,
        group_charts.plot_community_links,
        group_charts.plot_group_links,
    ],
    "flow": [community_charts.plot_flow],
    "shares": [node_charts.plot_shares],
    "cone": [node_charts.plot_cone],
    "network": [node_charts.plot_network, group_charts.plot_group_map],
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
        charts = [group_charts.plot_scales]
    return next(filter(None, (draw(found) for draw in charts)), None)
