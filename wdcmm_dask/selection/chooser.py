"""Model selection: the candidate with the highest score wins.

These functions are pure. `docs/method.md` explains them to users.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.selection.candidates import Candidate
from wdcmm_dask.selection.eigengap import Eigengaps
from wdcmm_dask.spec.options import FitOptions
from wdcmm_dask.spectral.embedding import Embedding

#: Assortative communities need only this part of the others' evidence, since the two sides of a
#: table of users and films are seldom what is wanted.
_ASSORTATIVE_EVIDENCE = 0.1
#: `--k auto` takes no candidate that gives no community to more than this part of the nodes.
MOST_UNASSIGNED = 0.05
#: A graph of up to this many nodes may have too few edges for any evidence. It is divided all the
#: same, if under this part of the weight that chance would put there crosses the borders.
TINY, CLEAN = 16, 0.25
#: A candidate without evidence counts at this part of its score. Where a few dense groups lie in a
#: forest of stray edges, only partitions without evidence find them.
_WITHOUT_EVIDENCE = 1 / 3
#: Borders are as clean as others if no more than this many times the edges cross them.
_AS_CLEAN = 1.1
#: This part of a faint partition's modularity is taken to be real.
_FITTED_NOISE = 0.7


@dataclass(frozen=True, eq=False)
class Choice:
    structure: str
    #: The winner, or one for each k of a range; none if the whole graph is one community.
    winners: tuple[Candidate, ...]
    #: All candidates with this structure, without their rows.
    weighed: list[Candidate]
    #: Why the winner won; None if k was given.
    reason: str | None = None
    #: The embedding that the candidates came from, without its vectors.
    embedding: Embedding | None = None
    #: A partition at resolution 1, by which many communities are grouped.
    broad: Parts | None = None
    #: With `--levels`, the entropy of what `--k auto` would choose.
    preferred_entropy: float | None = None
    #: Where no candidate has evidence: the number of communities that the eigenvalues show, or 0;
    #: and whether the graph differs from random copies though they show none.
    shown: int = 0
    beats_chance: bool = False
    #: Whether the graph is a matrix of low rank, in which the nodes form no groups.
    lacks_groups: bool = False

    @staticmethod
    def among(
        candidates: Sequence[Candidate], structure: str, *winners: Candidate, reason: str | None
    ) -> "Choice":
        own = [each for each in candidates if each.structure == structure or each in winners]
        return Choice(structure, winners, [replace(each, rows=[]) for each in own], reason)


def choose(
    candidates: Sequence[Candidate], gaps: Eigengaps | None, nodes: int, options: FitOptions
) -> Choice:
    structure = options.structure
    if structure == "auto":
        own = [each for each in candidates if not options.k or each.k in options.k]
        structure = _choose_structure(own, gaps, nodes)
    if structure == "disassortative":
        candidates = [each for each in candidates if each.labelling]
    if options.k:
        ks = sorted({each.k for each in candidates}.intersection(options.k))
        winners = [best_with_k(candidates, k, structure) for k in ks]
        return Choice.among(candidates, structure, *winners, reason=None)
    allowed = list(candidates) if options.is_few else _eligible(candidates)
    if winner := best(allowed, structure):
        return Choice.among(candidates, structure, winner, reason=_explain(winner, allowed))
    guess, reason = _guess(allowed, nodes, structure, options)
    return Choice.among(candidates, structure, *guess, reason=reason)


def best(candidates: Sequence[Candidate], structure: str = "assortative") -> Candidate | None:
    """Return the candidate with the highest score; None if chance could explain them all."""
    own = [each for each in candidates if each.structure == structure]
    if not (real := [each for each in own if each.fit.is_significant]):
        return None
    few = [each for each in real if each.labelling]
    leaders = {each.k: each.fit for each in sorted(few, key=lambda each: each.fit.score)}

    def score(candidate: Candidate) -> float:
        if not candidate.fit.is_significant:
            return _WITHOUT_EVIDENCE * candidate.score
        # The eigenvalues cannot outvote a k that fits better and has clean borders too. Where all
        # borders are blurred, a further community is mostly one of mixed nodes.
        leader = leaders.get(candidate.k, candidate.fit)
        most = min(_AS_CLEAN * leader.blur, CLEAN)
        rivals = (fit for fit in leaders.values() if fit.blur < most or not fit.background)
        is_beaten = candidate.is_cone and any(
            fit.score > leader.score and fit.evidence > leader.evidence for fit in rivals
        )
        return candidate.fit.score if is_beaten else candidate.score

    return max(own, key=score)


def _eligible(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return the candidates that assign nearly all nodes. A dendrogram cut gets the full model, so
    it replaces any partition that has as few communities."""
    whole = [
        each
        for each in candidates
        if each.fit.unassigned <= MOST_UNASSIGNED or not each.fit.is_assortative
    ]
    most = max((each.k for each in whole if each.labelling and not each.is_cone), default=0)
    return [each for each in whole if each.labelling or each.k > most]


def _choose_structure(candidates: Sequence[Candidate], gaps: Eigengaps | None, nodes: int) -> str:
    within, between = (
        max((each.fit.evidence for each in candidates if each.structure == structure), default=0)
        for structure in ("assortative", "disassortative")
    )
    if max(within, between) > 0:
        return "assortative" if within > _ASSORTATIVE_EVIDENCE * between else "disassortative"
    if _clean_divisions(candidates, nodes):
        return "assortative"
    modularities = [each.fit.modularity for each in candidates if each.is_cone]
    return gaps.structure(len(gaps.values) - 1, modularities or [0]) if gaps else "assortative"


def best_with_k(candidates: Sequence[Candidate], k: int, structure: str) -> Candidate:
    """Return the candidate for a k that was given. Unless the graph has just k communities, the
    score would favour one giant community and a few tiny ones, so modularity takes its place."""
    own = [each for each in candidates if each.k == k]
    if (natural := best(candidates, structure)) and natural.k == k:
        return natural
    sign = 1 if structure == "assortative" else -1
    cuts = [each for each in own if not each.is_cone and sign > 0]
    # Where the evidence is faint, a cut owes much of its modularity to noise.
    handicap = _FITTED_NOISE if all(each.is_faint for each in cuts) else 1
    if cuts and any(not each.fit.background and each.labelling for each in candidates):
        # Only the cuts are sure to keep the graph's components apart.
        own = [each for each in own if not each.is_cone or each.support > 1 / _FITTED_NOISE]

    def modularity(each: Candidate) -> float:
        return sign * each.fit.modularity * (each.support if each.is_cone else handicap)

    return max(own, key=modularity)


def _clean_divisions(candidates: Sequence[Candidate], nodes: int) -> list[Candidate]:
    clean = [each for each in candidates if each.k > 1 and each.fit.background < CLEAN]
    return clean if nodes <= TINY else []


def _guess(
    candidates: Sequence[Candidate], nodes: int, structure: str, options: FitOptions
) -> tuple[list[Candidate], str]:
    """Return the winner, if any, where chance could explain every candidate; and the reason."""
    if structure == "assortative" and (clean := _clean_divisions(candidates, nodes)):
        reason = "The graph is too small for any evidence, but it divides cleanly."
        return [max(clean, key=lambda each: each.score)], reason
    if not (options.is_few or options.is_many):
        return [], "No division describes the edges better than chance does."
    sign = 1 if structure == "assortative" else -1
    guess = max(candidates, key=lambda each: sign * each.fit.modularity)
    return [guess], "No candidate has any evidence, so that with the largest modularity is a guess."


def _explain(winner: Candidate, candidates: Sequence[Candidate]) -> str:
    reason = f"Of {len(candidates)} candidates, this has the highest score."
    rivals = [each for each in candidates if each.structure == winner.structure]
    if any(each.score > winner.score and not each.fit.is_significant for each in rivals):
        reason = f"Of {len(candidates)} candidates, this has the highest score with evidence."
    if (rival := max(rivals, key=lambda each: each.fit.score)).k == winner.k or not winner.is_cone:
        return reason
    return f"{reason} {rival.k} would fit better, but the eigenvalues drop after {winner.k}."
