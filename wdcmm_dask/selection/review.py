"""Correct the choice on graphs for which the evidence misleads.

Faint communities can be found though naming them costs more than it saves, and a matrix of low
rank has evidence though its nodes may form no groups.
"""

from collections.abc import Sequence
from dataclasses import replace

from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.transform import Transform
from wdcmm_dask.selection.candidates import Candidate, cone_candidates
from wdcmm_dask.selection.chooser import Choice
from wdcmm_dask.selection.decomposition import Decomposition, default_eigenpairs
from wdcmm_dask.selection.low_rank_check import lacks_groups
from wdcmm_dask.selection.multiscale import BROAD
from wdcmm_dask.selection.null_model import beats_rewiring
from wdcmm_dask.spec.options import FitOptions
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.sign_flips import embed_with_measured_noise


def review_choice(
    matrix: Matrix, choice: Choice, candidates: Sequence[Candidate], options: FitOptions
) -> Choice:
    if not (choice.winners and any(each.fit.is_significant for each in choice.weighed)):
        choice = _choose_by_null_model(matrix, choice, candidates, options)
    if not lacks_groups(matrix, choice.embedding, options.seed):
        return choice
    if options.is_auto:
        choice = replace(choice, winners=(), reason="The weights follow a pattern with no groups.")
    return replace(choice, lacks_groups=True)


def _choose_by_null_model(
    matrix: Matrix, choice: Choice, candidates: Sequence[Candidate], options: FitOptions
) -> Choice:
    """Return a choice by comparison with randomised copies of the graph."""
    embedding, k = _find_faint_signals(matrix, options.seed) if choice.embedding else (None, 1)
    if embedding and not embedding.signals.more:
        choice = replace(choice, shown=k)
        if k not in (options.k or [k]):
            return choice
        (cone,) = cone_candidates(matrix, Decomposition(embedding, (k,), 1.0), [k], options)
        if options.structure not in ("auto", cone.structure):
            return choice
        reason = f"No candidate has evidence, but the eigenvalues show {k} communities."
        choice = Choice.among([*choice.weighed, cone], cone.structure, cone, reason=reason)
        return replace(choice, embedding=replace(embedding, vectors=[]), shown=k)
    if not (embedding or beats_rewiring(matrix, options.seed)):
        return choice
    if not choice.winners and (broad := [each for each in candidates if each.objective == BROAD]):
        reason = "No candidate has evidence, but the graph has structure that random copies lack."
        choice = replace(choice, structure="assortative", winners=tuple(broad), reason=reason)
    return replace(choice, beats_chance=True)


def _find_faint_signals(matrix: Matrix, seed: int) -> tuple[Embedding | None, int]:
    """Return eigenpairs that show several communities, and how many; or else None and 1."""
    count = default_eigenpairs(matrix)
    embedding, k = embed_with_measured_noise(matrix, count, seed)
    if k < 2 and not (matrix.is_unweighted or matrix.is_dense):
        # As for the evidence, the bare edges count where they say more than the weights.
        embedding, k = embed_with_measured_noise(Transform("sign").applied(matrix), count, seed)
    return (embedding, k) if k > 1 else (None, 1)
