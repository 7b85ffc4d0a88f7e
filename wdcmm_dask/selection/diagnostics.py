"""What the evidence says against a result of `refined`, each with something to try."""

import math

from wdcmm_dask.selection.chooser import CLEARLY, CONVINCING, choose_k, choose_structure
from wdcmm_dask.selection.crowding import SHAPELESS, is_shapeless
from wdcmm_dask.selection.decomposition import most_k
from wdcmm_dask.selection.eigengap import SHARP
from wdcmm_dask.selection.initialisation import SMALL_NONZEROS, Start, from_partitions
from wdcmm_dask.selection.refinement import Refinement
from wdcmm_dask.selection.rewiring import beats_rewiring
from wdcmm_dask.selection.sweep import may_be_more
from wdcmm_dask.spec.options import FitOptions

#: Communities lie in broader ones if under this part of the usual edges run between those.
_APART = 0.7


def diagnose(found: Refinement, options: FitOptions) -> list[str]:
    matrix, evidence = found.search.scorer.matrix, _evidence(found)
    most = most_k(matrix, options)
    weights = _of_the_weights(found, options, most, evidence)
    is_finer = _is_finer(found, most, evidence)
    if evidence * matrix.linked_nodes < CONVINCING:
        return [weights or (may_be_more(most) if is_finer else _of_any_structure(found, options))]
    if is_shapeless(matrix, lambda: found.search.decomposition.embedding):
        return [SHAPELESS]
    of_k = _of_the_k_asked(found, evidence) if options.k else _of_the_k_found(found)
    more = _of_more(found, options, most, is_finer)
    return [warning for warning in (weights, more or (not weights and of_k)) if warning]


def advise(found: Refinement, options: FitOptions) -> list[str]:
    """For a run that chose k, if it saw several scales."""
    if options.k or found.choice.structure != "assortative":
        return []
    table, nats = found.search.table, found.start.evidence * found.search.table.nodes
    if nats < CONVINCING:
        return []
    if broader := _broader(found):
        seen = f"These {found.start.k} communities lie within {broader} broader ones"
    elif table.fits_the_model(found.start):
        return []
    elif _is_finer(found, found.start.k, found.start.evidence) or _is_gradual(found):
        seen = "This graph seems to have communities at several scales"
    else:
        return []
    return [f"{seen}, and --levels finds every scale in one run."]


def _is_finer(found: Refinement, k: int, evidence: float) -> bool:
    finest = found.search.finest
    return bool(finest and finest.k > k and finest.evidence > CLEARLY * max(evidence, 0))


def _evidence(found: Refinement) -> float:
    """That of the result. A strong start is taken at its word."""
    start = found.start
    if start.structure != found.choice.structure and found.scores[start.k] <= 0:
        return 0.0
    if start.k not in found.refined or start.evidence > start.score.entropy:
        return start.evidence
    (score,) = found.search.scorer.score_each([(found.fit, found.rows)])
    return max(score.evidence, start.evidence)


def _of_the_weights(
    found: Refinement, options: FitOptions, most: int, evidence: float
) -> str | None:
    scorer, matrix = found.search.scorer, found.search.scorer.matrix
    is_plain = evidence > 0 and found.search.table.fits_the_model(found.start)
    if not scorer.dispersion.is_skewed or (is_plain and matrix.nonzeros > SMALL_NONZEROS):
        return None
    ks = [found.start.k] if options.k else range(2, most + 1)
    bare, *_ = from_partitions(scorer, ks, options.seed, unweighted=True)
    best = max((start.evidence for start in bare), default=0)
    if options.structure == "disassortative" or best <= max(CLEARLY * evidence, 0):
        return None
    return (
        "The weights are very unequal, and the edges alone show clearer communities than these. "
        "Unless the heaviest edges should decide, try --transform sign."
    )


def _of_any_structure(found: Refinement, options: FitOptions) -> str:
    table, k = found.search.table, found.start.k
    structure, signals = choose_structure(table), table.gaps.signals
    better, _ = choose_k(table, structure) or (0, "")
    if better and (better, structure) != (k, found.choice.structure):
        other = f" --structure {structure}" if structure != found.choice.structure else ""
        return (
            f"These {k} communities describe the edges no better than chance does. "
            f"Try --k {'auto' if options.k and better > k else better}{other}."
        )
    if signals.gap and signals.strong > 1:
        other = f", and so may --k {signals.strong}" if signals.strong != k else ""
        return (
            f"The eigenvalues show {signals.strong} communities, but so faintly that many nodes "
            f"may be in the wrong one. More edges for each node would help{other}."
        )
    if beats_rewiring(found.search.scorer.matrix, options.seed):
        return (
            "This graph divides better than rewired copies do, but it is too sparse to say that "
            f"the communities are {k}. Try --k many."
        )
    return (
        "No community structure stands above the noise: a random graph with these degrees and "
        "weights can be divided as well. Do not rely on these communities. If a filter or a "
        "threshold left edges out, put them back."
    )


def _of_more(found: Refinement, options: FitOptions, most: int, is_finer: bool) -> str | None:
    table, start = found.search.table, found.start
    if options.k:
        is_open = len(options.k) > 1 and start.k == most
    else:
        is_open = (is_finer or start.k == most) and start.k != table.components
    return may_be_more(most) if is_open and not table.fits_the_model(start) else None


def _of_the_k_asked(found: Refinement, evidence: float) -> str | None:
    table, structure, k = found.search.table, found.choice.structure, found.start.k
    fewer, _ = choose_k(table, structure) or (k, "")
    if fewer >= k or table.curve(structure)[fewer].evidence <= evidence:
        return None
    return (
        f"{fewer} communities have more evidence than {k}, so some of these may be chance "
        f"divisions. Try --k {fewer}."
    )


def _broader(found: Refinement) -> int:
    """The number of broader communities between which fewer edges run, or 0."""
    table, k = found.search.table, found.start.k
    curve = table.curve(found.choice.structure)
    # Only the positive edges are counted as crossing.
    if k not in curve or table.is_signed:
        return 0
    broad = [each for each in curve.values() if _holds(each, curve[k])]
    return max(broad, key=lambda start: _sparing(start, curve[k])).k if broad else 0


def _is_gradual(found: Refinement) -> bool:
    return found.start.score.crossing[0] >= 0.5 and not _shows_in_the_spectrum(found)


def _of_the_k_found(found: Refinement) -> str | None:
    table, k = found.search.table, found.start.k
    curve = table.curve(found.choice.structure)
    if k not in curve or table.fits_the_model(found.start):
        return None
    if not _is_gradual(found):
        return None
    others = sorted(curve.keys() - {k}, key=lambda other: -curve[other].evidence)
    compare = f"Compare this result with --k {others[0]} and" if others else "Try"
    return (
        f"No k stands out: {k} has the most evidence, but the eigenvalues do not drop there, so "
        f"these communities may be cuts through a gradual whole. {compare} --k many."
    )


def _shows_in_the_spectrum(found: Refinement) -> bool:
    """Whether the eigenvalues count as many communities, or drop sharply there."""
    table, start = found.search.table, found.start
    ks, gaps = {start.k, start.k - table.is_signed}, table.gaps
    if not gaps.signals.more and ks & {gaps.signals.strong, gaps.count(start.structure)}:
        return True
    return any(gaps.after(k, start.structure) >= SHARP for k in ks)


def _crossing(broad: Start, fine: Start) -> tuple[float, float]:
    """The edges between broad communities; and how many, were they as dense as between the fine."""
    (seen, chance), (fine_seen, fine_chance) = broad.score.crossing, fine.score.crossing
    return max(seen, 1e-9), max(chance * fine_seen / max(fine_chance, 1e-9), 1e-9)


def _sparing(broad: Start, fine: Start) -> float:
    """The nats that a second level saves, less the cost of saying where each community lies."""
    seen, expected = _crossing(broad, fine)
    return expected - seen - seen * math.log(expected / seen) - fine.k * math.log(broad.k)


def _holds(broad: Start, fine: Start) -> bool:
    seen, expected = _crossing(broad, fine)
    return broad.k < fine.k and seen < _APART * expected and _sparing(broad, fine) > 0
