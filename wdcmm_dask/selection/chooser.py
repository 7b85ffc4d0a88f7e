"""Model selection: pure functions from a table of candidates to a choice and its reason.

The candidate with the most evidence wins. Each exception has a constant below that says what it
guards, and `jobs/benchmarks/rules.py` measures what is lost without it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from wdcmm_dask.partition.description_length import PartitionScore
from wdcmm_dask.selection.eigengap import SHARP, Eigengaps

#: The nats that a further community must save, lest a tiny graph fall into crumbs.
_PRICE = 1
#: With this part of the best evidence, a candidate is close enough for other signs to decide.
#: Edges that are not independent, such as correlations, mislead the evidence by about that much.
CLOSE = 0.7
#: Assortative communities need only this part of the others' evidence, since the two sides of a
#: table of users and films are seldom what is wanted.
_ASSORTATIVE = 0.1
#: With fewer nats of evidence in all, the odds are under 100 to 1.
CONVINCING = 4.6
#: One figure is clearly above another from this ratio on; a warning needs that much.
CLEARLY = 1.15


@dataclass(frozen=True, eq=False)
class Candidate:
    k: int
    #: "eigenvectors" or "partition".
    origin: str
    score: PartitionScore
    #: The eigenvalues that its model has: k, or k − 1 where factions cancel. 0 is not known.
    rank: int

    @property
    def structure(self) -> str:
        return "assortative" if self.score.is_assortative else "disassortative"

    @property
    def evidence(self) -> float:
        return self.score.evidence

    @property
    def is_faint(self) -> bool:
        """Whether its evidence is under half of what it costs to name the communities."""
        return 2 * self.evidence < self.score.entropy


_Row = TypeVar("_Row", bound=Candidate)


@dataclass(frozen=True, eq=False)
class Table(Generic[_Row]):
    candidates: Sequence[_Row]
    gaps: Eigengaps
    nodes: int
    #: Where negative edges cancel the positive ones, k communities show k − 1 eigenvalues.
    is_signed: bool = False
    #: The graph's components, strays aside.
    components: int = 1

    def curve(self, structure: str) -> dict[int, _Row]:
        """For each k, the candidate of this structure with the most evidence."""
        own = [each for each in self.candidates if each.structure == structure]
        return {each.k: each for each in sorted(own, key=lambda each: (each.k, each.evidence))}

    def fits_the_model(self, candidate: Candidate) -> bool:
        """Whether the spectrum is that of the model with this candidate's communities."""
        return self.gaps.signals.match(candidate.rank)

    def spectral(self) -> list[_Row]:
        return [each for each in self.candidates if each.origin == "eigenvectors"]


class Choice(NamedTuple, Generic[_Row]):
    structure: str
    #: For each k that is to be refined, where to start.
    starts: dict[int, _Row]
    #: Why that k; None if it was asked for.
    reason: str | None


def choose(table: Table[_Row], structure: str, ks: Sequence[int] | None = None) -> Choice[_Row]:
    """`structure` may be "auto", and `ks` None."""
    if structure == "auto":
        structure = choose_structure(table, ks)
    reason = None
    if ks is None:
        k, reason = choose_k(table, structure) or _guess(table, structure)
        ks = [k]
    return Choice(structure, {k: choose_start(table, k, structure) for k in ks}, reason)


def choose_structure(table: Table[_Row], ks: Sequence[int] | None = None) -> str:
    own = [each for each in table.candidates if ks is None or each.k in ks]
    within, between = (
        max((each.evidence for each in own if each.structure == structure), default=0)
        for structure in ("assortative", "disassortative")
    )
    if max(within, between) > 0:
        return "assortative" if within > _ASSORTATIVE * between else "disassortative"
    modularities = [each.score.modularity for each in own if each.origin == "eigenvectors"]
    return table.gaps.structure(len(table.gaps.values) - 1, modularities or [0])


def choose_k(table: Table[_Row], structure: str) -> tuple[int, str] | None:
    """None if no k has any evidence."""
    curve, gaps = table.curve(structure), table.gaps
    # Two components share a community only if there is no other way.
    least = min(table.components, max(curve, default=0)) if structure == "assortative" else 2
    real = [each for each in curve.values() if each.k >= least and each.evidence > 0]
    if not real:
        return None
    best = likeliest(real, table.nodes)
    shown = [e.k for e in real if e.evidence >= CLOSE * best.evidence]
    shown = [k for k in shown if k <= gaps.count(structure)]
    k = max(shown, key=lambda k: gaps.after(k, structure), default=best.k)
    is_exact = gaps.signals.match(k)
    if is_exact or gaps.after(k, structure) >= SHARP:
        more = curve.get(k + 1)
        if table.is_signed and more and more.origin == "eigenvectors":
            k = likeliest([curve[k], more], table.nodes).k
        # Communities that the spectrum lacks are mixed nodes, unless they stand apart.
        if k > best.k or (k < best.k and is_exact and not _stands_apart(best, curve[k])):
            return k, (
                f"k = {k} has nearly as much evidence as the best, {best.k}, and the eigenvalues "
                "point to it."
            )
    top = max(curve.values(), key=lambda each: each.evidence).k
    if top == best.k:
        return top, f"k = {top} has the most evidence of the {len(curve)} values that were weighed."
    why = "keeps the components apart" if top < best.k else "is the simpler"
    return best.k, f"k = {best.k} has nearly as much evidence as the best, {top}, and it {why}."


def choose_start(table: Table[_Row], k: int, structure: str) -> _Row:
    """The eigenvectors give better shares where the model fits, so a partition must earn it."""
    spectral = next((each for each in table.spectral() if each.k == k), None)
    others = [each for each in table.candidates if each.k == k and each.origin == "partition"]
    if spectral:
        if structure != "assortative" or not others or _holds_its_own(table, spectral, others):
            return spectral
        # Only the partitions are sure to keep the components apart.
        if spectral.structure == structure and table.components == 1:
            others.append(spectral)
    # Unless k is plainly the graph's own, the evidence favours one lump and a few crumbs.
    own = choose_k(table, structure)
    if own and own[0] == k and not all(each.is_faint for each in others):
        return max(others, key=lambda each: each.evidence)
    return max(others, key=lambda each: each.score.modularity)


def choose_scale(finest: PartitionScore, best: PartitionScore) -> tuple[bool, str]:
    """Whether to take the map equation's partition, and not the best of modularity's; and why."""
    if max(finest.evidence, best.evidence) <= 0:
        return False, "No scale has any evidence, so none can be preferred."
    if finest.entropy > best.entropy and best.evidence > finest.evidence >= CLOSE * best.evidence:
        return True, (
            f"The finest scale has {finest.evidence / best.evidence:.0%} of the evidence of the "
            f"best one. It is taken if it has {CLOSE:.0%}, since the groups that people know tend "
            "to be fine."
        )
    reason = "No other scale that was tried has clearly more evidence."
    return finest.evidence >= best.evidence, reason


def likeliest(candidates: Iterable[_Row], nodes: int) -> _Row:
    """That with the most evidence, once each of its communities has paid its price."""
    return max(candidates, key=lambda each: each.evidence - _PRICE / nodes * each.k)


def _guess(table: Table[_Row], structure: str) -> tuple[int, str]:
    sign = 1 if structure == "assortative" else -1
    k = max(table.spectral(), key=lambda each: sign * each.score.modularity).k
    return k, f"No k has any evidence, so k = {k} is a guess."


def _holds_its_own(table: Table[_Row], spectral: _Row, others: Sequence[_Row]) -> bool:
    best = max(others, key=lambda each: each.evidence)
    # A partition fits more of the noise, which tells where the evidence is faint.
    if best.is_faint and table.gaps.signals.more:
        most = max(each.score.modularity for each in others)
        if spectral.score.modularity >= CLOSE * most:
            return True
    is_shown = (
        table.fits_the_model(spectral) or table.gaps.after(spectral.k, "assortative") >= SHARP
    )
    return spectral.score.is_assortative and is_shown and spectral.evidence >= CLOSE * best.evidence


def _stands_apart(fine: Candidate, broad: Candidate) -> bool:
    """Whether the further cuts cross under 2/3 of the edges that chance would have them cross."""
    (seen, chance), (broad_seen, broad_chance) = fine.score.crossing, broad.score.crossing
    return chance > broad_chance and seen - broad_seen < max(2 * (chance - broad_chance) / 3, 0.5)
