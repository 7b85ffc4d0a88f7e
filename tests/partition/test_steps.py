"""Each step of a partition, against dense NumPy and NetworkX."""

import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import double_sum_modularity, held, read_here
from wdcmm_dask.graph.components import connected_parts
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.dendrogram import DendrogramCut, agglomerate
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.local_moving import minhash_labels, move_one_by_one
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together

pytestmark = pytest.mark.usefixtures("small_blocks")
seeds = st.integers(0, 999)


def drawn(seed, signed=True, nodes=24, k=5):
    """A matrix, the same as a dense array, and labels that use every number below k."""
    rng = np.random.default_rng(seed)
    upper = rng.uniform(-0.5 * signed, 1, (nodes, nodes)) * (rng.random((nodes, nodes)) < 0.2)
    upper[np.arange(nodes - 1), np.arange(1, nodes)] = 1
    graph = read_here(sp.csr_array(np.triu(upper, 1)))
    return graph.matrix, held(graph)[1].toarray(), rng.permutation(np.arange(nodes, dtype="i4") % k)


def modularity(dense, labels, resolution=1):
    score, same = 0, labels[:, None] == labels
    for sign in (1, -1):
        if (layer := np.maximum(sign * dense, 0)).any():
            chance = np.outer(layer.sum(axis=1), layer.sum(axis=1)) / layer.sum()
            score += sign * (layer - resolution * chance)[same].sum()
    return score / np.abs(dense).sum()


def saved_by_the_map(dense, labels):
    def plogp(parts):
        return np.sum(parts * np.log(np.maximum(parts, 1e-300)))

    flows = dense / dense.sum()
    visits = np.bincount(labels, flows.sum(axis=1))
    exits = np.bincount(labels, (flows * (labels[:, None] != labels)).sum(axis=1))
    return -plogp(exits.sum()) + 2 * plogp(exits) - plogp(exits + visits)


@given(seeds)
def test_contraction_adds_up_weights_and_degrees(seed):
    matrix, dense, labels = drawn(seed)
    level, member = contract(matrix, matrix.split(labels)), np.eye(5)[labels]
    rows = [sp.csr_array((b.weights, b.indices, b.indptr), (b.rows, 5)) for b in level.blocks]
    np.testing.assert_allclose(sp.vstack(rows).toarray(), member.T @ dense @ member, atol=1e-5)
    layers = np.maximum([dense, -dense], 0).sum(axis=2)
    np.testing.assert_allclose(np.hstack(level.degrees), layers @ member, atol=1e-6)


@given(seeds)
def test_parts_are_the_components_of_the_positive_edges_inside(seed):
    matrix, dense, labels = drawn(seed, k=3)
    graph = nx.from_numpy_array((dense > 0) & (labels[:, None] == labels))
    parts = np.concatenate(connected_parts(matrix, matrix.split(labels))[0])
    found = {frozenset(np.flatnonzero(parts == part)) for part in range(parts.max() + 1)}
    assert found == set(map(frozenset, nx.connected_components(graph)))


@given(seeds, st.sampled_from([0.5, 1, 3]))
def test_no_move_lowers_the_modularity(seed, resolution):
    matrix, dense, labels = drawn(seed)
    scores = [modularity(dense, labels, resolution)]
    for step in range(3):
        labels = matrix.in_one_task(move_one_by_one, Objective(resolution), labels, 1, step)
        scores.append(modularity(dense, labels, resolution))
    assert scores[1] > scores[0]
    assert np.diff(scores).min() >= -1e-7


@given(seeds)
def test_no_move_lengthens_the_map(seed):
    matrix, dense, labels = drawn(seed, signed=False)
    moved = matrix.in_one_task(move_one_by_one, Objective(), labels, 8, seed)
    assert saved_by_the_map(dense, moved) > saved_by_the_map(dense, labels)


@given(seeds)
def test_a_weighed_partition_has_the_papers_modularity(seed):
    matrix, dense, labels = drawn(seed)
    score = DescriptionLength.of(matrix).score(matrix.split(labels))
    cover = [np.flatnonzero(labels == label) for label in range(5)]
    assert score.modularity == pytest.approx(double_sum_modularity(dense, cover), abs=1e-6)
    assert score.modularity - score.chance == pytest.approx(modularity(dense, labels, 2), abs=1e-6)


@given(seeds)
def test_each_merge_is_the_best_there_is(seed):
    matrix, dense, labels = drawn(seed)
    merges = agglomerate(contract(matrix, matrix.split(labels)), 8)
    for k in (5, 4, 3):
        before, after = (merges.down_to(each)[labels] for each in (k, k - 1))
        options = (np.where(before == b, a, before) for a, b in itertools.combinations(range(k), 2))
        best = max(modularity(dense, option) for option in options)
        assert modularity(dense, after) == pytest.approx(best, abs=1e-6)


@given(seeds)
def test_partitions_that_share_a_pass_weigh_what_they_do_alone(seed):
    matrix, _, labels = drawn(seed)
    scorer, rng = DescriptionLength.of(matrix), np.random.default_rng(seed)
    ways = [DendrogramCut(3, rng.permutation(np.array([0, 1, 2, 0, 1], "i4"))) for _ in range(18)]
    together = scorer.score_each([(way, matrix.split(labels)) for way in ways])
    alone = [scorer.score(matrix.split(way.labels(labels))) for way in ways]
    assert [each.evidence for each in together] == pytest.approx(
        [each.evidence for each in alone], abs=1e-5
    )


@given(seeds)
def test_minhash_picks_the_node_itself_or_a_friend(seed):
    matrix, dense, _ = drawn(seed)
    picks, nodes = np.concatenate(minhash_labels(matrix, seed)), np.arange(len(dense))
    assert ((dense[nodes, picks] > 0) | (picks == nodes)).all()
    assert len(set(picks)) < len(dense)


@pytest.mark.parametrize("is_parallel", [False, True])
def test_a_contracted_node_leaves_a_community_to_be_alone(is_parallel):
    graph = read_here(nx.to_scipy_sparse_array(nx.caveman_graph(4, 10)) + sp.eye_array(40, k=20))
    cliques = graph.matrix.split(np.arange(40, dtype="i4") // 10)
    level, pairs = contract(graph.matrix, cliques), np.array([0, 1, 0, 1], "i4")
    if is_parallel:
        labels = np.concatenate(move_together(level, Objective(), level.split(pairs), 2, 4, 0)[0])
    else:
        labels = move_one_by_one(level, Objective(), pairs, 4, 0)
    assert len(set(labels)) == 4
