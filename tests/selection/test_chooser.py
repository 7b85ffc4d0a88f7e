"""The chooser, on tables that are written by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wdcmm_dask.partition.description_length import PartitionScore
from wdcmm_dask.selection.chooser import Candidate, Table, choose, choose_scale
from wdcmm_dask.selection.eigengap import Eigengaps
from wdcmm_dask.spectral.signals import Signals


def score(evidence, modularity=0.5, entropy=1.0, crossing=(100, 1000), within=True):
    return PartitionScore(0, evidence, entropy, modularity, 0.2, 1.0, crossing, within)


def merged(k, evidence, **rest):
    return Candidate(k, "partition", score(evidence, **rest), 0)


def spectral(k, evidence, **rest):
    return Candidate(k, "eigenvectors", score(evidence, **rest), k)


def gaps(shown=0, clean=False, sign=1):
    """`shown` eigenvalues before a sharp drop: to the noise if `clean`. With none, a slope."""
    values = np.linspace(0.9, 0.7, 17)
    values[shown or 17 :] /= 4 if clean else 2
    values[1:] *= sign
    count = shown if clean else 16
    return Eigengaps(values, Signals(count, count, gap=clean, more=not clean, edge=0.25))


def chosen(*candidates, spectrum=None, structure="auto", ks=None, nodes=1000, **facts):
    choice = choose(Table(candidates, spectrum or gaps(), nodes, **facts), structure, ks)
    (start,) = choice.starts.values()
    return start, choice


def test_the_most_evidence_wins():
    start, choice = chosen(merged(2, 1.0), merged(3, 2.0), merged(4, 1.9))
    assert (start.k, choice.structure) == (3, "assortative")
    assert choice.reason.startswith("k = 3 has the most evidence of the 3 values")


@pytest.mark.parametrize(("nodes", "k"), [(30, 2), (3000, 3)])
def test_a_further_community_must_save_a_nat(nodes, k):
    assert chosen(merged(2, 1.0), merged(3, 1.01), nodes=nodes)[0].k == k


def test_components_are_kept_apart():
    start, choice = chosen(merged(2, 2.0), merged(3, 1.0), components=3)
    assert (start.k, "components" in choice.reason) == (3, True)


@pytest.mark.parametrize(("evidence", "k"), [(1.5, 5), (1.0, 3)])
def test_a_sharp_gap_adds_communities_that_are_close(evidence, k):
    start, choice = chosen(merged(3, 2.0), merged(5, evidence), spectrum=gaps(5))
    assert (start.k, "eigenvalues" in choice.reason) == (k, k == 5)


@pytest.mark.parametrize(
    ("clean", "crossing", "k"), [(True, 400, 3), (True, 110, 4), (False, 400, 4)]
)
def test_only_the_models_spectrum_takes_away_a_community_of_mixed_nodes(clean, crossing, k):
    more = merged(4, 2.0, crossing=(crossing, 1300))
    assert chosen(merged(3, 1.9), more, spectrum=gaps(3, clean))[0].k == k


@pytest.mark.parametrize(("is_signed", "k"), [(True, 3), (False, 2)])
def test_factions_show_one_eigenvalue_fewer(is_signed, k):
    more = spectral(3, 2.0, crossing=(400, 1300))
    assert chosen(spectral(2, 1.8), more, spectrum=gaps(2, True), is_signed=is_signed)[0].k == k


@pytest.mark.parametrize(("within", "structure"), [(1.0, "assortative"), (0.3, "disassortative")])
def test_edges_within_are_preferred(within, structure):
    sides = spectral(2, 5.0, modularity=-0.5, within=False)
    assert chosen(sides, merged(3, within))[1].structure == structure
    assert chosen(sides, merged(3, within), structure="disassortative")[0] is sides


@pytest.mark.parametrize(("sign", "k"), [(1, 3), (-1, 2)])
def test_without_evidence_the_choice_is_called_a_guess(sign, k):
    rows = spectral(2, -0.1, modularity=-0.3), spectral(3, -0.2, modularity=0.2)
    start, choice = chosen(*rows, spectrum=gaps(sign=sign))
    assert (start.k, "a guess" in choice.reason) == (k, True)


@pytest.mark.parametrize(
    ("evidence", "shown", "origin"),
    [(1.6, 3, "eigenvectors"), (1.0, 3, "partition"), (1.6, 0, "partition")],
)
def test_eigenvectors_start_where_the_spectrum_shows_k(evidence, shown, origin):
    start, choice = chosen(spectral(3, evidence), merged(3, 2.0), spectrum=gaps(shown), ks=[3])
    assert (start.origin, choice.reason) == (origin, None)


def test_a_faint_partition_must_have_far_more_modularity():
    vectors = spectral(3, 0.1, modularity=0.4)
    assert chosen(vectors, merged(3, 0.2, modularity=0.5), ks=[3])[0] is vectors
    assert chosen(vectors, merged(3, 0.2, modularity=0.7), ks=[3])[0] is not vectors


def test_modularity_picks_the_start_unless_k_is_plainly_the_graphs_own():
    lump, even = merged(3, 2.0, modularity=0.1), merged(3, 1.5, modularity=0.6)
    assert chosen(lump, even, ks=[3])[0] is lump
    assert chosen(lump, even, merged(9, 3.0), ks=[3])[0] is even
    assert chosen(merged(3, 0.2, modularity=0.1), merged(3, 0.1))[0].evidence == 0.1


@pytest.mark.parametrize(
    ("evidence", "entropy", "is_taken"),
    [(3, 2, True), (1.5, 2, True), (1.2, 2, False), (1.5, 0.5, False)],
)
def test_the_finest_scale_needs_most_of_the_best_evidence(evidence, entropy, is_taken):
    assert choose_scale(score(evidence, entropy=entropy), score(2.0))[0] == is_taken
    assert choose_scale(score(-1), score(-2)) == (
        False,
        "No scale has any evidence, so none can be preferred.",
    )


@given(st.integers(0, 999))
def test_the_order_of_the_rows_has_no_say(seed):
    rng = np.random.default_rng(seed)
    rows = [
        kind(k, rng.normal(0.5), modularity=rng.random(), within=rng.random() < 0.8)
        for kind in (spectral, merged)
        for k in range(2, 9)
    ]
    spectrum = gaps(int(rng.integers(2, 9)), bool(rng.integers(2)))
    start, choice = chosen(*rows, spectrum=spectrum)
    assert chosen(*rng.permutation(rows), spectrum=spectrum) == (start, choice)
