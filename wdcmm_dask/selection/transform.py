"""`--transform auto`: keep the weights as given, unless a transform has clearly more evidence.

Only heavy-tailed weights are in question. The graph is then fitted with transformed weights, and
the evidence for those same communities is measured with and without the transform.
"""

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.transform import Transform, sizes_of
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.dispersion import SKEWED, dispersion_of
from wdcmm_dask.selection.chooser import TINY

#: A transform needs this many times the evidence of the weights as given.
_LEAST_GAIN = 1.15
_WORDS = {"log": "logarithms", "rank": "ranks"}


def mildest_transform(matrix: Matrix, is_many: bool) -> str:
    """Return the mildest transform that leaves no heavy tails."""
    if matrix.is_unweighted or not dispersion_of(matrix)[1].has_heavy_tails:
        return "none"
    if matrix.is_dense and not is_many:
        # A weight is then mostly a product of activities, and their ranks would add eigenvalues.
        return "log"
    sizes, counts = sizes_of(matrix)
    logs = Transform.of(matrix, "log")(sizes, matrix.unit).astype(float)
    return "log" if counts.sum() * (logs**2 @ counts) < SKEWED * (logs @ counts) ** 2 else "rank"


def reason_to_transform(given: Matrix, changed: Matrix, name: str, labels: Parts) -> str | None:
    """Return why the transformed weights are used, or None if they should stay as given."""
    as_given = DescriptionLength.of(given).score(labels)
    as_transformed = DescriptionLength.of(changed).score(labels)
    unequal = f"The weights are very unequal, so their {_WORDS[name]} were used"
    if as_transformed.k == 1 and given.linked_nodes > TINY:
        # As given, a few heavy edges would pass for communities.
        return f"{unequal}. --transform none keeps them."
    plain, other = as_given.by_weights, as_transformed.by_weights
    if other <= _LEAST_GAIN * max(plain, 0):
        return None
    return f"{unequal}: those fit the edges clearly better. --transform none keeps them as given."
