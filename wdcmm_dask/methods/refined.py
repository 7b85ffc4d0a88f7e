"""The default method: make candidates, choose one, fit its shares, and say what is in doubt.

`--k` only narrows the candidates. A winner with few communities gets the full model, in which each
node has k shares; any other gets the sparse one.
"""

from dataclasses import dataclass, replace
from typing import Any

from wdcmm_dask.graph.triangles import triangle_lift
from wdcmm_dask.membership.corners import margin_option
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods import sparse_shares, warm
from wdcmm_dask.methods.levels import add_levels
from wdcmm_dask.methods.method import Job, Method
from wdcmm_dask.methods.seeded import fit_to_seeds
from wdcmm_dask.partition.description_length import clean_borders
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.selection import multiscale
from wdcmm_dask.selection.candidates import SMALL_NONZEROS, Candidate, cone_candidates
from wdcmm_dask.selection.chooser import Choice, best, choose
from wdcmm_dask.selection.decomposition import (
    DEFAULT_EIGENPAIRS,
    Decomposition,
    decompose,
    decompose_if_possible,
    largest_k,
)
from wdcmm_dask.selection.diagnostics import diagnose
from wdcmm_dask.selection.refinement import FittedChoice, refine_chosen
from wdcmm_dask.selection.review import review_choice
from wdcmm_dask.spectral.embedding import normalised_problem


@dataclass(frozen=True, eq=False)
class _Search:
    decomposition: Decomposition | None
    candidates: list[Candidate]


def find_eigenpairs(job: Job) -> Decomposition | None:
    """1. Decompose S A S, in which no hub stands out, unless partitions are the likelier answer."""
    options = job.options
    if (options.is_many and "levels" not in options.own) or _has_small_groups(job):
        return None
    return _decompose(job)


def _decompose(job: Job) -> Decomposition | None:
    options = job.options
    problem = normalised_problem(job.matrix, options.seed, options.structure != "disassortative")
    # Where there are more communities than eigenvectors, a partition will be the better candidate.
    may_partition = not options.k or options.structure != "disassortative"
    is_first_look = may_partition and job.matrix.nonzeros > SMALL_NONZEROS
    problem = replace(problem, request=replace(problem.request, is_first_look=is_first_look))
    return (decompose if options.k or options.is_few else decompose_if_possible)(problem, options)


def fit_cones(job: Job, found: Decomposition | None) -> _Search:
    """2. Make the cone's candidates, in a band as wide as the noise."""
    if found is None:
        return _Search(None, [])
    return _Search(found, cone_candidates(job.matrix, found, _ks_to_try(job, found), job.options))


def choose_candidate(job: Job, search: _Search) -> Choice:
    """3. Add partitions, unless the eigenvalues plainly show the cone's communities; and choose."""
    matrix, options, seed = job.matrix, job.options, job.options.seed
    if (resolution := options.own.get("resolution", "auto")) != "auto":
        only = multiscale.at_resolution(matrix, resolution, seed)
        choice = Choice.among([only], "assortative", only, reason="The resolution was asked for.")
        return review_choice(matrix, choice, [], options)
    if options.is_many:
        return review_choice(matrix, _choose_partition(job, search), [], options)
    if not _cone_suffices(job, search):
        # One more than was asked for shows whether the score peaks there.
        ks = range(2, largest_k(matrix, options) + 1 + bool(options.k))
        routine = multiscale.few if options.k or options.is_few else multiscale.at_every_scale
        found = multiscale.search(matrix, routine, ks, seed)
        if not (search.decomposition or multiscale.small_ones_win(found, ks)):
            # The triangles promised small groups, and the partitions have found none.
            search = fit_cones(job, _decompose(job))
        search = _add_eigenpairs(job, replace(search, candidates=search.candidates + found))
    return review_choice(matrix, _choose(job, search), search.candidates, options)


def fit_shares(job: Job, choice: Choice) -> FittedChoice:
    """4. Fit the shares by EM."""
    if not choice.winners or choice.winners[0].labelling is None:
        return sparse_shares.fit(job, choice)
    start = job.warm_start
    return warm.fit(job, start, choice) if start else refine_chosen(job.matrix, choice)


def summarise(job: Job, found: FittedChoice) -> Solution:
    """5. Say what the evidence is, and where it is weak."""
    choice, solution, start = found.choice, found.solution, job.warm_start
    if start:
        warnings = warm.diagnose(job, start, found)
    else:
        warnings = diagnose(job.matrix, found, job.options)
    # Once seeds have changed the communities, doubts about the candidates no longer describe them.
    warnings = [] if found.is_changed_by_seeds and found.is_significant else warnings
    evidence = _describe_candidates(job, choice, found.winner) | solution.evidence
    if found.is_changed_by_seeds and solution.cone:
        evidence["start"] = "partition"
    if embedding := choice.embedding:
        evidence |= embedding.spectrum.evidence(1.0, embedding.signals.edge)
        # Eigenvectors that were not used need not have converged.
        evidence["converged"] |= not solution.cone
        warnings += embedding.spectrum.warnings if solution.cone else []
    tried = [] if job.options.k and not start else choice.weighed
    sweep = {each.k: abs(each.fit.modularity) for each in _by_score(tried)} | solution.sweep
    sweep = dict(sorted(sweep.items()))
    return replace(solution, sweep=sweep, evidence=evidence, warnings=warnings)


_AFTER_THE_CHOICE = [
    Stage("refine", "Fitting the shares", fit_shares),
    Stage("seeds", "Fitting the communities to the seeds", fit_to_seeds, only_with="seeds"),
    Stage("levels", "Finding the levels above", add_levels, only_with="levels"),
    Stage("modularity", "Scoring the communities", summarise, kept_as="fit"),
]
METHOD = Method(
    [
        Stage("solve", "Finding the leading eigenpairs", find_eigenpairs),
        Stage("corners", "Finding the corners", fit_cones),
        Stage("partition", "Weighing the candidates", choose_candidate, kept_as="solve"),
        *_AFTER_THE_CHOICE,
    ],
    {"margin": margin_option("auto")},
    is_exact=False,
    two_sided={},
    warm_stages=[
        Stage("partition", "Following the previous communities", warm.follow),
        *_AFTER_THE_CHOICE,
    ],
)


def _has_small_groups(job: Job) -> bool:
    """Return whether a large graph's triangles show far more communities than eigenvectors can."""
    matrix, options = job.matrix, job.options
    if matrix.nonzeros <= SMALL_NONZEROS or not options.is_auto:
        return False
    may_be_assortative = options.structure != "disassortative"
    return may_be_assortative and triangle_lift(matrix, options.seed) > 2 * DEFAULT_EIGENPAIRS


def _ks_to_try(job: Job, found: Decomposition) -> list[int]:
    """Return the values of k that were asked for, and those with eigenvalues above the noise."""
    signals, asked = found.embedding.signals, found.ks if job.options.k else (2,)
    if job.options.k and any(map(signals.match, asked)):
        return list(asked)
    is_large, shown = job.matrix.nonzeros > SMALL_NONZEROS, found.gaps.shown
    if is_large and shown and not (job.options.k or job.matrix.is_dense):
        return [k for k in found.ks if abs(k - shown) <= 1]
    if is_large and signals.more and found.gaps.values.min() > 0:
        # There are more communities than eigenvectors, so the cone has a chance only at a gap.
        return sorted({*asked, max(found.ks, key=lambda k: found.gaps.support(k, "assortative"))})
    # Where negative edges cancel the positive ones, k communities show k − 1 eigenvalues.
    most = min(signals.count + (job.matrix.negative_weight > 0), found.ks[-1])
    return sorted({*range(2, min(most, DEFAULT_EIGENPAIRS) + 1), max(most, 2), *asked})


def _choose(job: Job, search: _Search) -> Choice:
    found = search.decomposition
    gaps = found.gaps if found else None
    choice = choose(search.candidates, gaps, job.matrix.linked_nodes, job.options)
    broad = (each.rows for each in search.candidates if each.objective == multiscale.BROAD)
    embedding = replace(found.embedding, vectors=[]) if found else None
    return replace(choice, embedding=embedding, broad=next(broad, None))


def _choose_partition(job: Job, search: _Search) -> Choice:
    """Choose among the partitions alone. With `--levels`, also note what `--k auto` would take."""
    found = multiscale.search(job.matrix, multiscale.many, job.options.seed, True)
    job = replace(job, options=replace(job.options, structure="assortative"))
    choice = _choose(job, _Search(None, found))
    if "levels" not in job.options.own:
        return choice
    if job.matrix.nonzeros <= SMALL_NONZEROS:
        auto = replace(job.options, own={}, scope="auto")
        preferred = next(iter(choose_candidate(replace(job, options=auto), search).winners), None)
    else:
        as_in_auto = [replace(each, support=clean_borders(each.fit.blur)) for each in found]
        preferred = best(search.candidates + as_in_auto)
    return replace(choice, preferred_entropy=preferred.fit.entropy if preferred else None)


def _cone_suffices(job: Job, search: _Search) -> bool:
    if job.options.structure == "disassortative":
        return True
    if job.matrix.nonzeros <= SMALL_NONZEROS or not search.decomposition:
        return False
    signals = search.decomposition.embedding.signals
    return any(signals.match(each.rank) for each in _choose(job, search).winners)


def _add_eigenpairs(job: Job, search: _Search) -> _Search:
    """Return the search with more eigenpairs, if the communities seem to outnumber the first."""
    if job.options.k or not search.decomposition:
        return search
    choice, most = _choose(job, search), largest_k(job.matrix, job.options)
    if choice.structure == "assortative":
        fittest = best([replace(each, support=1) for each in search.candidates])
        k = fittest.k + 2 if fittest else 0
    else:
        k = most if search.decomposition.embedding.signals.more else 0
    if not DEFAULT_EIGENPAIRS < k <= most:
        return search
    found = _decompose(replace(job, options=replace(job.options, k=tuple(range(2, k + 1)))))
    assert found is not None
    ks = [min(max(found.embedding.signals.strong, 2), found.ks[-1])]
    return _Search(found, search.candidates + cone_candidates(job.matrix, found, ks, job.options))


def _by_score(candidates: list[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda each: each.score)


def _describe_candidates(job: Job, choice: Choice, winner: Candidate | None) -> dict[str, Any]:
    """Return the fields of run.json that describe the candidates."""
    record: dict[str, Any] = {"why_k": choice.reason} if choice.reason else {}
    if few := {each.k: each for each in _by_score(choice.weighed) if each.labelling}:
        record["evidence"] = [[k, few[k].fit.evidence] for k in sorted(few)]
    if winner and winner.labelling:
        start = "eigenvectors" if winner.is_cone else "partition"
        record["start"] = "previous" if job.warm_start else start
    chosen = next((each for each in choice.weighed if winner and each.fit == winner.fit), None)
    scales = [
        {
            "objective": "subdivision" if each.is_subdivided else objective.name,
            "resolution": objective.resolution,
            "k": each.k,
            "modularity": each.fit.modularity,
            "evidence": each.fit.evidence,
            "score": each.fit.score,
            "chosen": each is chosen,
        }
        for each in choice.weighed
        if (objective := each.objective)
    ]
    return record | ({"scales": scales} if scales else {})
