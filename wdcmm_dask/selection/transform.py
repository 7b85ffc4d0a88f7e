"""`--transform auto`: the weights stay as given, unless a tamer reading has clearly more evidence.

Only heavy tails give cause to look. The graph is then fitted with those tamed, and both readings
are judged by what they say of these same communities.
"""

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.dispersion import dispersion_of
from wdcmm_dask.selection.chooser import CLEARLY

_WORDS = {"log": "logarithms", "rank": "ranks"}


def worth_a_try(matrix: Matrix, is_many: bool) -> str:
    """No tail can sway ranks. But where most pairs have an edge, a weight is mostly the product of
    its ends' activities, and the ranks of such products have eigenvalues of their own."""
    if matrix.is_unweighted or not dispersion_of(matrix)[1].has_heavy_tails:
        return "none"
    return "log" if matrix.is_dense and not is_many else "rank"


def why_tamed(given: Matrix, tamed: Matrix, name: str, labels: Parts) -> str | None:
    """None if the weights should stay as they are."""
    plain, other = (DescriptionLength.of(each).score(labels).by_weights for each in (given, tamed))
    if other <= CLEARLY * max(plain, 0):
        return None
    return (
        f"The weights are very unequal, so their {_WORDS[name]} were used: those have {other:.2g} "
        f"nats a node of evidence, against {max(plain, 0):.2g} as given. "
        "--transform none keeps them."
    )
