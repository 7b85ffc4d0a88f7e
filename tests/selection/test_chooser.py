"""The chooser, on candidates that are written by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.methods.method import fit_options
from wdcmm_dask.partition.dendrogram import DendrogramCut
from wdcmm_dask.partition.description_length import PartitionScore
from wdcmm_dask.selection.candidates import Candidate
from wdcmm_dask.selection.chooser import choose
from wdcmm_dask.selection.eigengap import Eigengaps
from wdcmm_dask.spectral.noise import Signals


def partition(k, score, labelling=None, support=1.0, **facts):
    usual = {"evidence": score, "entropy": 1.0, "blur": k / 100, "unassigned": 0.0, "chance": 0.2}
    usual |= {"modularity": 0.5, "resolution": 1.0, "is_assortative": True, "background": 0.5}
    fit = PartitionScore(k, score=score, is_significant=score > 0, **usual | facts)
    return Candidate(k, fit, [], labelling, support=support)


def cut(k, score, **facts):
    return partition(k, score, DendrogramCut(k, np.arange(k)), **facts)


def cone(k, score, **facts):
    return partition(k, score, DenseFit(np.eye(k), np.eye(k), None), **facts)


def gaps(values=(0.9, 0.88, 0.86, 0.84), shown=0):
    return Eigengaps(np.array(values), Signals(3, shown, bool(shown), not shown, edge=0.25))


def winner(*candidates, k="auto", structure="auto", nodes=1000, spectrum=None):
    choice = choose(candidates, spectrum or gaps(), nodes, fit_options(k, "refined", structure, 0))
    return choice.winners[0] if choice.winners else None


def test_the_highest_score_wins_whatever_its_kind():
    for rows in ([cut(3, 2), cone(2, 1), partition(90, 1)], [partition(90, 2), cut(3, 1)]):
        assert winner(*rows) is rows[0]


def test_a_cut_stands_for_a_partition_that_has_as_few():
    assert winner(partition(5, 2.01), same := cut(5, 2)) is same


@pytest.mark.parametrize(("blur", "k"), [(0.3, 3), (0.03, 4)])
def test_the_eigenvalues_outvote_a_better_fit_unless_it_is_as_clean(blur, k):
    assert winner(cone(3, 1.8, support=1.5), cut(4, 2.0, blur=blur)).k == k


def test_mixed_nodes_are_no_community_where_the_eigenvalues_show_fewer():
    assert winner(cone(3, 1.9, support=1.5, blur=0.5), cut(4, 2.0, blur=0.5)).k == 3


@pytest.mark.parametrize(("k", "found"), [("auto", 90), ("few", 3)])
def test_only_an_option_leaves_many_nodes_unassigned(k, found):
    rows = [cut(3, 2, unassigned=0.06)] + [partition(90, 1)] * (k == "auto")
    assert winner(*rows, k=k).k == found


@pytest.mark.parametrize(("within", "k"), [(1.0, 3), (0.3, 2)])
def test_edges_within_are_preferred(within, k):
    sides = cone(2, 5.0, modularity=-0.5, is_assortative=False)
    assert winner(sides, cut(3, within)).k == k
    assert winner(sides, cut(3, within), structure="disassortative") is sides


def test_without_evidence():
    rows = (
        cone(2, -0.1, modularity=0.1),
        cone(3, -0.3),
        cut(4, -0.2, background=0.1, modularity=0.6),
    )
    assert winner(*rows) is None
    assert winner(*rows, k="few").k == winner(*rows, nodes=12).k == 4


def test_modularity_decides_unless_the_k_given_is_the_graphs_own():
    lump, even = cut(3, 2.0, modularity=0.1), cut(3, 1.5, modularity=0.6)
    assert winner(lump, even, k=3) is lump
    assert winner(lump, even, cut(4, 3.0), k=3) is even


@pytest.mark.parametrize(
    ("values", "shown", "support"),
    [
        ((0.9, 0.5, 0.49, 0.48), 0, 1.01),
        ((0.9, 0.5, 0.49, 0.24), 3, 1.5),
        ((0.9, 0.8, 0.72, 0.5), 0, 1.2),
        ((0.5, 0.4999, 0.4998, 0.48), 0, 1.5),
        ((0.9, 0.3, 0.2, 0.01), 0, 1),
    ],
)
def test_the_support_for_three_communities(values, shown, support):
    assert gaps(values, shown).support(3, "assortative") == support


@given(st.integers(0, 999))
def test_the_order_of_the_candidates_has_no_say(seed):
    rng = np.random.default_rng(seed)
    rows = [
        kind(k, rng.normal(0.5), blur=rng.random(), is_assortative=rng.random() < 0.8)
        for kind in (cone, cut, partition)
        for k in range(2, 9)
    ]
    assert winner(*rng.permutation(rows)) is winner(*rows)
