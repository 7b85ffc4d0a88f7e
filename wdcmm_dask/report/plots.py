"""Which plot answers each question, for few communities and for many."""

from wdcmm_dask.report import evidence, many, nodes
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.spec.results import is_many

_PLOTS = {
    "sweep": (evidence.sweep, many.scales),
    "spectrum": (evidence.spectrum, None),
    "sizes": (evidence.sizes, many.sizes),
    "overlap": (evidence.overlap, None),
    "block_matrix": (evidence.block_matrix, many.group_links),
    "flow": (evidence.flow, evidence.flow),
    "shares": (nodes.shares, None),
    "cone": (nodes.cone, None),
    "network": (nodes.network, many.group_map),
}


def plot(name: str, found: Findings) -> Chart | None:
    """None if the result does not hold what the plot needs."""
    draw = _PLOTS[name][is_many(found.run)]
    return draw(found) if draw else None
