"""`--transform auto`: the weights stay as given, unless another reading has clearly more evidence.

Only heavy tails give cause to look. The graph is then fitted with those tamed, and each reading is
judged by what it says of these same communities.
"""

from collections.abc import Mapping

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.dispersion import dispersion_of
from wdcmm_dask.selection.chooser import CLEARLY

#: The reading that is fitted first.
TRIAL = "log"
_WORDS = {"log": "their logarithms", "rank": "their ranks", "sign": "their signs alone"}


def has_heavy_tails(matrix: Matrix) -> bool:
    return not matrix.is_unweighted and dispersion_of(matrix)[1].has_heavy_tails


def evidence_by_reading(given: Matrix, trial: Matrix, labels: Parts) -> dict[str, float]:
    as_given, tamed = (DescriptionLength.of(each).score(labels) for each in (given, trial))
    return {"none": as_given.by_weights, TRIAL: tamed.by_weights, "sign": tamed.by_edges}


def choose_transform(evidence: Mapping[str, float]) -> tuple[str, str | None]:
    """The reading, and why the weights are not taken as given."""
    best = "sign" if evidence["sign"] > CLEARLY * max(evidence[TRIAL], 0) else TRIAL
    if evidence[best] <= CLEARLY * max(evidence["none"], 0):
        return "none", None
    return best, (
        f"The weights are very unequal, so {_WORDS[best]} were used: the evidence is "
        f"{evidence[best]:.2g} nats a node, against {max(evidence['none'], 0):.2g} as given. "
        "--transform none keeps them."
    )
