"""`--transform auto`: the weights stay as given, unless their ranks have clearly more evidence.

Only heavy tails give cause to look. The graph is then fitted by the ranks, which no tail can sway,
and both readings are judged by what they say of those same communities.
"""

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.dispersion import dispersion_of
from wdcmm_dask.selection.chooser import CLEARLY


def has_heavy_tails(matrix: Matrix) -> bool:
    return not matrix.is_unweighted and dispersion_of(matrix)[1].has_heavy_tails


def why_ranks(given: Matrix, ranked: Matrix, labels: Parts) -> str | None:
    """None if the weights should stay as they are."""
    plain, ranks = (DescriptionLength.of(each).score(labels).by_weights for each in (given, ranked))
    if ranks <= CLEARLY * max(plain, 0):
        return None
    return (
        f"The weights are very unequal, so their ranks were used: those have {ranks:.2g} nats a "
        f"node of evidence, against {max(plain, 0):.2g} as given. --transform none keeps them."
    )
