"""Our own estimator of the model: the start with the most evidence, refined by EM."""

from dataclasses import replace

import numpy as np

from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.membership.corners import margin_option
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods import refined_warm
from wdcmm_dask.methods.method import Job, Method
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.selection.chooser import Choice, choose
from wdcmm_dask.selection.decomposition import FIRST_LOOK, Decomposition, decompose, most_k
from wdcmm_dask.selection.diagnostics import advise, diagnose
from wdcmm_dask.selection.initialisation import (
    SMALL_NONZEROS,
    Search,
    Start,
    from_eigenvectors,
    from_partitions,
)
from wdcmm_dask.selection.refinement import Refinement, refine_chosen
from wdcmm_dask.spectral.embedding import normalised_problem


def eigenpairs(job: Job) -> Decomposition:
    """1. Decompose S A S, in which no hub stands out."""
    options = job.options
    problem = normalised_problem(job.matrix, options.seed, options.structure != "disassortative")
    # Where there are more communities than eigenvectors, a partition will make the better start.
    may_partition = not options.k or options.structure != "disassortative"
    is_first_look = may_partition and job.matrix.nonzeros > SMALL_NONZEROS
    request = replace(problem.request, is_first_look=is_first_look)
    return decompose(replace(problem, request=request), options)


def corners(job: Job, found: Decomposition) -> Search:
    """2. For each k, find the cone's corners in a band as wide as the noise, and score them."""
    scorer = DescriptionLength.of(job.matrix)
    starts = from_eigenvectors(scorer, found.embedding, _worth_a_look(job, found), job.options)
    return Search(scorer, found, starts)


def partitions(job: Job, search: Search) -> Search:
    """3. Unless the eigenvectors plainly suffice, merge a partition down to each k as well."""
    if _suffices(job, search):
        return search
    # One more than was asked for shows whether the evidence peaks there.
    ks = range(2, most_k(job.matrix, job.options) + 1 + bool(job.options.k))
    starts, components, finest = from_partitions(search.scorer, ks, job.options.seed)
    search = replace(search, starts=[*search.starts, *starts], components=components, finest=finest)
    return search if job.options.k else _with_a_second_look(job, search)


def refine(job: Job, search: Search) -> Refinement:
    """4. Choose the structure, k and the start, and run EM from there."""
    return refine_chosen(search, _choice(job, search))


def judge(job: Job, found: Refinement) -> Solution:
    """5. Say what the evidence is, and where it is weak."""
    structure, decomposition = found.choice.structure, found.search.decomposition
    embedding, curve = decomposition.embedding, found.search.table.curve(structure)
    evidence = embedding.spectrum.evidence(decomposition.unit, embedding.signals.edge) | {
        "refined_k": sorted(found.refined),
        "start": found.start.origin,
        "evidence": [[k, start.evidence] for k, start in curve.items()],
    }
    sweep = found.scores
    if not job.options.k:
        sweep = {k: abs(start.score.modularity) for k, start in curve.items()} | sweep
        evidence["why_k"] = found.choice.reason
    warnings = diagnose(found, job.options) + embedding.spectrum.warnings
    evidence["advice"] = advise(found, job.options)
    sweep = dict(sorted(sweep.items()))
    return Solution(found.fit, found.rows, structure, sweep, evidence, warnings, found.cone)


METHOD = Method(
    [
        Stage("solve", "Finding the leading eigenpairs", eigenpairs, kept_as="solve"),
        Stage("corners", "Finding the corners", corners),
        Stage("partition", "Weighing the evidence for each k", partitions),
        Stage("refine", "Refining the shares", refine),
        Stage("modularity", "Scoring the communities", judge, kept_as="fit"),
    ],
    {"margin": margin_option("auto")},
    transforms=True,
    is_rough=True,
    two_sided={},
    warm_stages=refined_warm.STAGES,
)


def _worth_a_look(job: Job, found: Decomposition) -> list[int]:
    """The k that were asked for, and those for which there are eigenvalues above the noise."""
    signals, asked = found.embedding.signals, found.ks if job.options.k else (2,)
    if job.options.k and any(map(signals.match, asked)):
        return list(asked)
    values = found.embedding.spectrum.values
    if signals.more and job.matrix.nonzeros > SMALL_NONZEROS and values.min() > 0:
        # There are more communities than eigenvectors, and a partition will do better.
        return sorted({*asked, max(2, int(np.argmax(values[:-1] / values[1:])) + 1)})
    # Where negative edges cancel the positive ones, k communities show k − 1 eigenvalues.
    most = min(signals.count + (job.matrix.negative_weight > 0), found.ks[-1])
    return sorted({*range(2, min(most, FIRST_LOOK) + 1), max(most, 2), *asked})


def _choice(job: Job, search: Search) -> Choice[Start]:
    ks = search.decomposition.ks if job.options.k else None
    return choose(search.table, job.options.structure, ks)


def _suffices(job: Job, search: Search) -> bool:
    if job.options.structure == "disassortative":
        return True
    if job.matrix.nonzeros <= SMALL_NONZEROS:
        return False
    return any(map(search.table.fits_the_model, _choice(job, search).starts.values()))


def _with_a_second_look(job: Job, search: Search) -> Search:
    """More eigenpairs, where there seem to be more communities than the first 16 could show."""
    choice, most, options = _choice(job, search), most_k(job.matrix, job.options), job.options
    if choice.structure == "assortative":
        k = max(choice.starts) + 2
    else:
        k = most if search.decomposition.embedding.signals.more else 0
    if not FIRST_LOOK < k <= most:
        return search
    found = eigenpairs(replace(job, options=replace(options, k=tuple(range(2, k + 1)))))
    ks = [min(max(found.embedding.signals.strong, 2), found.ks[-1])]
    starts = from_eigenvectors(search.scorer, found.embedding, ks, options)
    return replace(search, decomposition=found, starts=[*search.starts, *starts])
