"""The `Solution` that a method returns: a small fit, and the row parts that it applies to."""

from dataclasses import dataclass, field
from typing import Any

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.membership.cone_sample import Cone
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.sparse_fit import CoarseFit, SparseFit

#: A small map from a method's row parts to memberships.
Fitted = DenseFit | SparseFit | CoarseFit


def shares_by(fit: Fitted, runner: Runner, rows: Parts) -> Parts:
    return runner.map(type(fit).memberships, [fit] * len(rows), rows)


def labels_by(fit: Fitted, runner: Runner, rows: Parts) -> Parts:
    """Return each node's `community`; −1 if it is unassigned."""
    return runner.map(_memberships_field, rows, fit=fit, name="labels")


def covers_by(fit: Fitted, runner: Runner, rows: Parts) -> Parts:
    return runner.map(_memberships_field, rows, fit=fit, name="cover")


def _memberships_field(rows: Any, fit: Fitted, name: str) -> Any:
    return getattr(fit.memberships(rows), name)


@dataclass(frozen=True, eq=False)
class Solution:
    fit: Fitted
    #: The row parts that `fit` turns into memberships.
    rows: Parts
    structure: str
    #: The modularity of each k that was tried.
    sweep: dict[int, float]
    #: The method's own fields of run.json, and its warnings.
    evidence: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    cone: Cone | None = None
    #: The part of a node's weight that ignores the communities.
    background: float = 0.0
