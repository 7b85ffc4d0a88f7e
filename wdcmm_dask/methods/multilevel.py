"""`--k many`: the model with a sparse Π, and a P that is diagonal but for a faint background."""

import math
from dataclasses import asdict, replace
from typing import Any

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.errors import InputError
from wdcmm_dask.membership.carrying import pair_counts, successors
from wdcmm_dask.membership.shares import Shares
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.membership.sparse_fit import SparseFit, listed
from wdcmm_dask.methods.method import Job, Method
from wdcmm_dask.partition.connected import connected_parts
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.overlap import overlap_around, overlap_freely
from wdcmm_dask.partition.warm_start import revised_many
from wdcmm_dask.scoring.modularity import modularities
from wdcmm_dask.selection.scale import ChosenScale, at_resolution, by_evidence, from_previous
from wdcmm_dask.spec.options import real_number
from wdcmm_dask.spec.results import is_many

NO_STRUCTURE = (
    "There is no community structure that a random graph with these degrees would not show. "
    "Do not rely on these communities."
)


def partition(job: Job) -> ChosenScale:
    """1. One community for each node, at the scale that the evidence supports or that was asked."""
    resolution, seed = job.options.own["resolution"], job.options.seed
    if resolution == "auto":
        return by_evidence(job.matrix, seed)
    return at_resolution(job.matrix, resolution, seed)


def follow(job: Job) -> ChosenScale:
    """1, with `--warm-start`. The previous communities, changed where the edges plainly ask."""
    assert job.warm_start is not None
    scale = next((each for each in job.warm_start.run.get("scales", ()) if each["chosen"]), None)
    resolution = job.options.own["resolution"]
    if resolution == "auto":
        # A result with few communities was made for modularity.
        objective = Objective(scale["resolution"] if scale else 1.0, 1.0)
    else:
        objective = Objective(resolution)
    labels = job.warm_start.labels
    if not job.is_repeat:
        labels = revised_many(job.matrix, labels, objective, job.options.seed)
    return from_previous(job.matrix, labels, objective)


def overlap(job: Job, choice: ChosenScale) -> tuple[ChosenScale, SparseFit, Any]:
    """2. Each node's shares in a few communities. Its first one may change only on evidence."""
    if not isinstance(choice.labels, list):
        # A checkpoint of format 2 has them as one array.
        choice = replace(choice, labels=job.matrix.split(choice.labels))
    if job.warm_start and job.is_repeat:
        shares = job.warm_start.shares
    elif job.options.own["resolution"] == "auto" and choice.evidence > 0:
        shares = overlap_freely(job.matrix, choice.labels, _carried(job, choice.labels))
    else:
        shares = overlap_around(job.matrix, connected_parts(job.matrix, choice.labels)[0])
    return choice, *listed(job.matrix, shares)


def score(job: Job, found: tuple[ChosenScale, SparseFit, Any]) -> Solution:
    """3. Q_ovw, and what the evidence says of the result."""
    (choice, fit, rows), matrix = found, job.matrix
    (modularity,) = modularities(matrix, [matrix.runner.map(fit.cover, rows)], [fit.k]).tolist()
    sweep = {scale.k: scale.modularity for scale in choice.scales if not scale.chosen}
    evidence = {"scales": list(map(asdict, choice.scales)), "why_k": choice.reason}
    sweep = dict(sorted((sweep | {fit.k: modularity}).items()))
    return Solution(fit, rows, "assortative", sweep, evidence, _warnings(job, choice))


def _carried(job: Job, labels: Parts) -> Parts | None:
    """The previous shares in these communities, if they are of the same kind."""
    runner, warm = job.matrix.runner, job.warm_start
    if warm is None or not is_many(warm.run):
        return None
    counts = runner.map(pair_counts, warm.labels, labels)
    numbers = runner.call(successors, counts, warm.run["k"])
    return runner.map(Shares.renumbered, warm.shares, numbers=numbers)


def _warnings(job: Job, choice: ChosenScale) -> list[str]:
    if choice.evidence > 0:
        return []
    if job.options.own["resolution"] != "auto":
        return [f"At this resolution t{NO_STRUCTURE[1:]} --resolution auto tries other scales."]
    if job.warm_start:
        return [
            "At the previous result's scale, these communities describe the edges no better than "
            "chance does. Run once without --warm-start, which tries other scales."
        ]
    return [NO_STRUCTURE]


def _resolution(given: Any) -> float | str:
    if given in (None, "auto"):
        return "auto"
    try:
        return real_number("resolution", math.nan if given is True else given, 1e-9, 1e12)
    except InputError:
        raise InputError(f"--resolution is {given!r}. Use auto, or a number above 0.") from None


_LATER = [
    Stage("overlap", "Sharing out the nodes", overlap),
    Stage("modularity", "Scoring the communities", score, kept_as="fit"),
]
METHOD = Method(
    [
        Stage("partition", "Finding the communities, level by level", partition, kept_as="solve"),
        *_LATER,
    ],
    {"resolution": _resolution},
    finds_many=True,
    two_sided={},
    warm_stages=[Stage("partition", "Following the previous communities", follow), *_LATER],
)
