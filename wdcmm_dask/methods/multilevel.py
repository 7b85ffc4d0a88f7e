"""`--k many`: the model with a sparse Π, and a P that is diagonal but for a faint background."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.errors import InputError
from wdcmm_dask.membership.carrying import commonest_pairs, majorities, successors
from wdcmm_dask.membership.shares import Shares, labels_of
from wdcmm_dask.membership.solution import Solution, labels_by
from wdcmm_dask.membership.sparse_fit import SparseFit, listed
from wdcmm_dask.methods.method import Job, Method
from wdcmm_dask.methods.nested import Levels, advice, levels_of
from wdcmm_dask.partition.connected import connected_parts
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.overlap import Overlap
from wdcmm_dask.partition.sizes import small_ones_joined, without_small_ones
from wdcmm_dask.partition.subdivision import Subdivision
from wdcmm_dask.partition.subgraphs import divided, larger_than
from wdcmm_dask.partition.warm_start import revised_many
from wdcmm_dask.selection.chooser import CONVINCING
from wdcmm_dask.selection.crowding import SHAPELESS, is_shapeless
from wdcmm_dask.selection.decomposition import FIRST_LOOK
from wdcmm_dask.selection.rewiring import beats_rewiring
from wdcmm_dask.selection.scale import (
    ChosenScale,
    at_resolution,
    by_evidence,
    evidence_after,
    from_previous,
)
from wdcmm_dask.selection.sweep import modularities_of
from wdcmm_dask.spec.options import MAX_NODES, check_switch, real_number, whole_number
from wdcmm_dask.spectral.embedding import normalised_problem

NO_STRUCTURE = (
    "There is no community structure that a random graph with these degrees would not show. "
    "Do not rely on these communities."
)


@dataclass(frozen=True, eq=False)
class _Found:
    choice: ChosenScale
    fit: SparseFit
    rows: Parts
    background: float
    #: That of the nodes' first communities.
    evidence: float
    levels: Levels | None = None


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
        undo = _limited(job).kept_apart
        labels = revised_many(job.matrix, labels, objective, job.options.seed, undo)
    return from_previous(job.matrix, labels, objective)


def overlap(job: Job, choice: ChosenScale) -> _Found:
    """2. Each node's shares in a few communities. Its first one may change only on evidence."""
    matrix, warm = job.matrix, job.warm_start
    if warm and warm.model and job.is_repeat:
        return _Found(choice, *listed(matrix, warm.shares), warm.model.background, choice.evidence)
    if "levels" in job.options.own and choice.evidence > 0:
        choice = _subdivided(job, choice)
    steps = Overlap(matrix, choice.background, choice.variance)
    shares, evidence = _shared_out(job, choice, steps)
    if least := job.options.own.get("min_size"):
        shares = without_small_ones(matrix.runner, shares, least)
    return _Found(choice, *listed(matrix, shares), steps.background, evidence)


def nest(job: Job, found: _Found) -> _Found:
    """3, with `--levels`. The levels above these communities."""
    levels = levels_of(job, found.fit, found.rows, found.evidence > 0)
    return replace(found, fit=replace(found.fit, ancestors=levels.ancestors), levels=levels)


def score(job: Job, found: _Found) -> Solution:
    """4. Q_ovw, and what the evidence says of the result."""
    choice, fit, rows = found.choice, found.fit, found.rows
    sweep = {scale.k: scale.modularity for scale in choice.scales if not scale.chosen}
    (sweep[fit.k],) = modularities_of(job.matrix, [(fit, rows)])
    evidence = {"scales": list(map(asdict, choice.scales)), "why_k": choice.reason}
    evidence |= (
        found.levels.run if found.levels else {"advice": advice(job, fit, rows, found.evidence)}
    )
    sweep, runner = dict(sorted(sweep.items())), job.matrix.runner
    if choice.broad:
        counts = commonest_pairs(runner, labels_by(fit, runner, rows), choice.broad, fit.k)
        fit = replace(fit, broad_labels=runner.gather(runner.call(majorities, counts, fit.k)))
    return Solution(
        fit, rows, "assortative", sweep, evidence, _warnings(job, found), None, found.background
    )


def _shared_out(job: Job, choice: ChosenScale, steps: Overlap) -> tuple[Parts, float]:
    """The shares, and the evidence of the nodes' first communities."""
    matrix, shares, evidence = job.matrix, None, None
    # Free steps would dissolve last night's subdivisions.
    keeps_labels = bool(job.warm_start and {"levels", "max_size"} & set(job.options.own))
    if job.options.own["resolution"] == "auto" and choice.evidence > 0 and not keeps_labels:
        shares = steps.freely(choice.labels, _carried(job, choice.labels))
        labels = labels_of(matrix.runner, shares)
        evidence = evidence_after(matrix, choice, labels)
    if evidence is None:
        shares, labels = None, connected_parts(matrix, choice.labels)[0]
    if (finer := _within_limits(job, labels)) is not labels or not shares:
        shares = steps.around(finer, _carried(job, finer) if keeps_labels else shares)
    return shares, evidence or choice.evidence


def _limited(job: Job) -> Subdivision:
    limits = job.options.own.get("min_size", 1), job.options.own.get("max_size", MAX_NODES)
    return Subdivision(job.options.seed, False, *limits)


def _subdivided(job: Job, choice: ChosenScale) -> ChosenScale:
    """The finest level is as fine as each community's own edges support."""
    subdivision = Subdivision(job.options.seed, is_warm=bool(job.warm_start))
    chosen = larger_than(job.matrix.runner, choice.labels, subdivision.above)
    return replace(choice, labels=divided(job.matrix, choice.labels, subdivision, chosen)[0])


def _within_limits(job: Job, labels: Parts) -> Parts:
    """The very same `labels` if they need no change."""
    matrix, subdivision = job.matrix, _limited(job)
    if (least := subdivision.least) > 1:
        # With no limit yet, for a crumb is better placed in a large community that is then divided.
        labels = small_ones_joined(matrix, labels, least, MAX_NODES)
    if subdivision.above >= matrix.nodes:
        return labels
    chosen = larger_than(matrix.runner, labels, subdivision.above)
    finer, new = divided(matrix, labels, subdivision, chosen)
    if new and least > 1:
        return small_ones_joined(matrix, finer, least, subdivision.most)
    return finer if new else labels


def _carried(job: Job, labels: Parts) -> Parts | None:
    """The previous shares in these communities, if they are of the same kind."""
    runner, warm = job.matrix.runner, job.warm_start
    if warm is None or warm.run["block_matrix"] is not None:
        return None
    counts = commonest_pairs(runner, warm.labels, labels, warm.run["k"])
    numbers = runner.call(successors, counts, warm.run["k"])
    return runner.map(Shares.renumbered, warm.shares, numbers=numbers)


def _warnings(job: Job, found: _Found) -> list[str]:
    matrix, seed = job.matrix, job.options.seed
    if found.evidence * matrix.linked_nodes >= CONVINCING:
        count = min(FIRST_LOOK, matrix.linked_nodes - 1)
        is_noise = is_shapeless(matrix, lambda: normalised_problem(matrix, seed, True).embed(count))
        return [SHAPELESS] if is_noise else []
    if beats_rewiring(matrix, seed):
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


def _switch(given: Any) -> bool | None:
    check_switch("levels", given)
    return True if given else None


def _size(name: str, given: Any) -> int | None:
    return None if given is None else whole_number(name, given, 1, MAX_NODES)


def _check_together(own: dict[str, Any]) -> None:
    if "levels" in own and own["resolution"] != "auto":
        raise InputError(
            f"--levels finds every scale, and --resolution {own['resolution']:g} asks for one. "
            "Give one of the two."
        )
    if (least := own.get("min_size", 1)) > (most := own.get("max_size", MAX_NODES)):
        raise InputError(
            f"--min-size is {least:,} and --max-size is {most:,}, so no community could keep to "
            "both. Lower the first, or raise the second."
        )


_LATER = [
    Stage("overlap", "Sharing out the nodes", overlap),
    Stage("levels", "Finding the levels above", nest, only_with="levels"),
    Stage("modularity", "Scoring the communities", score, kept_as="fit"),
]
METHOD = Method(
    [
        Stage("partition", "Finding the communities, level by level", partition, kept_as="solve"),
        *_LATER,
    ],
    {
        "resolution": _resolution,
        "levels": _switch,
        **{name: partial(_size, name) for name in ("max_size", "min_size")},
    },
    check=_check_together,
    transforms=True,
    finds_many=True,
    two_sided={},
    warm_stages=[Stage("partition", "Following the previous communities", follow), *_LATER],
)
