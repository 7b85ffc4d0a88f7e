"""Warnings for a run without a warm start, where its answer is in doubt."""

from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.dispersion import dispersion_of
from wdcmm_dask.selection.candidates import Candidate
from wdcmm_dask.selection.chooser import CLEAN, Choice, best
from wdcmm_dask.selection.eigengap import Eigengaps
from wdcmm_dask.selection.refinement import FittedChoice
from wdcmm_dask.selection.sweep import larger_k_warning
from wdcmm_dask.spec.options import FitOptions

#: The scale is in doubt if this part of the communities gets this part of the score.
_FAR_FEWER, _NEARLY = 0.7, 0.95
_FILTERED = "If a filter or a threshold left edges out, put them back."
_NO_STRUCTURE = (
    "No community structure stands above the noise: a random graph with these degrees and weights "
    "can be divided as well."
)
_NO_GROUPS = (
    "The weights follow a pattern, but the nodes form no groups in it, as with correlations from "
    "too few samples. More samples would help."
)
_WITHIN = "If the edges may run within communities, leave --structure out."
_UNEQUAL = (
    "The weights are very unequal, and as they are given they show no communities. Unless the "
    "heaviest edges should decide, try --transform log or --transform sign."
)
_TOO_SPARSE = (
    "This graph has structure that a random one lacks, but too few edges to show how many "
    "communities there are."
)


def diagnose(matrix: Matrix, found: FittedChoice, options: FitOptions) -> list[str]:
    choice, winner, embedding = found.choice, found.winner, found.choice.embedding
    if choice.lacks_groups:
        return [_NO_GROUPS]
    # The communities are then none, or those that the bare edges show.
    if (winner is None or choice.shown) and (unequal := _warn_of_heavy_tails(matrix, options)):
        return unequal
    if winner is None:
        remedy = _WITHIN if options.structure == "disassortative" else _FILTERED
        return [f"{_NO_STRUCTURE} So all nodes are in one community. {remedy}"]
    k, shown = winner.k, Eigengaps.of(embedding).shown if embedding else 0
    if not found.is_significant:
        return _warn_of_no_evidence(matrix, choice, k, options)
    if options.k:
        return _warn_of_given_k(choice, winner, shown, options.k)
    if winner.labelling and shown != k and winner.is_faint and winner.fit.background > CLEAN:
        return [
            f"These {k} communities stand only a little above the noise, so their number and many "
            "nodes' places are uncertain. More edges for each node would help."
        ]
    if embedding and embedding.signals.more and (rival := _coarser_rival(choice, winner)):
        return [
            f"No number of communities stands out: {rival.k} score nearly as well as these {k}, "
            "so they may be cuts through a gradual whole."
        ]
    return []


def _coarser_rival(choice: Choice, winner: Candidate) -> Candidate | None:
    """Return a candidate with far fewer communities that does nearly as well as a winning cut."""
    fewer = [each for each in choice.weighed if each.k <= _FAR_FEWER * winner.k]
    rival = best(fewer) if winner.labelling and not winner.is_cone else None
    return rival if rival and rival.score > _NEARLY * winner.score else None


def _warn_of_heavy_tails(matrix: Matrix, options: FitOptions) -> list[str]:
    is_heavy_tailed = options.transform == "none" and dispersion_of(matrix)[1].has_heavy_tails
    return [_UNEQUAL] if is_heavy_tailed else []


def _warn_of_no_evidence(matrix: Matrix, choice: Choice, k: int, options: FitOptions) -> list[str]:
    better = best(choice.weighed, choice.structure)
    if options.k and better:
        return [
            f"These {k} communities describe the edges no better than chance does. Try --k auto."
        ]
    if options.structure == "disassortative" and choice.shown != k:
        return [f"These {k} communities describe the edges no better than chance does. {_WITHIN}"]
    if unequal := _warn_of_heavy_tails(matrix, options):
        return unequal
    if choice.shown:
        return [
            f"The eigenvalues show {choice.shown} communities, but so faintly that many nodes may "
            "be in the wrong one. More edges for each node would help."
        ]
    if better or choice.beats_chance:
        return [] if options.is_many else [_TOO_SPARSE]
    where = "" if options.own.get("resolution", "auto") == "auto" else " at this resolution"
    return [f"{_NO_STRUCTURE} Do not rely on the communities{where}. {_FILTERED}"]


def _warn_of_given_k(
    choice: Choice, winner: Candidate, shown: int, ks: tuple[int, ...]
) -> list[str]:
    k, better = winner.k, best(choice.weighed, choice.structure)
    if len(ks) > 1 and k == ks[-1] and shown != winner.rank:
        return [larger_k_warning(k)]
    if better and better.k < k and better.fit.evidence > winner.fit.evidence:
        return [
            f"{better.k} communities have more evidence than {k}, so some of these may be chance "
            f"divisions. Try --k {better.k}."
        ]
    return []
