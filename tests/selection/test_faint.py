"""Communities that can be detected are found, though naming them costs more than it saves."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import wdcmm_dask as wd


def planted(k, size, inside, outside, seed=0):
    """A node has on average `inside` edges in its group, and `outside` ones to all others."""
    return nx.planted_partition_graph(k, size, inside / size, outside / size / (k - 1), seed)


def agreement(result, size):
    found = result.to_pandas().dropna(subset="community")
    return adjusted_rand_score(found["node"] // size, found["community"])


@pytest.mark.parametrize(
    ("k", "size", "inside", "outside"),
    [(2, 1000, 3.5, 0.5), (2, 400, 5, 1), (4, 500, 4.2, 1.8), (2, 1000, 0.6, 4.4)],
)
def test_a_sparse_graph_above_the_kesten_stigum_threshold(k, size, inside, outside):
    assert (inside - outside / (k - 1)) ** 2 > 2 * (inside + outside)
    result = wd.detect(planted(k, size, inside, outside))
    assert (result.k, result.structure == "assortative") == (k, inside > outside)
    assert agreement(result, size) > 0.4


@pytest.mark.parametrize("k", ["auto", "few", 2])
def test_faint_communities_come_with_a_warning_whatever_the_k(k):
    result = wd.detect(planted(2, 1000, 3.9, 1.1), k=k)
    assert agreement(result, 1000) > 0.15
    assert "show 2 communities, but so faintly" in result.warnings[0]


def test_weights_that_say_nothing_do_not_hide_the_edges():
    edges = nx.to_pandas_edgelist(planted(2, 1000, 3.4, 0.6))
    edges["weight"] = np.random.default_rng(0).exponential(size=len(edges))
    result = wd.detect(edges)
    assert result.k == 2
    assert agreement(result, 1000) > 0.25


def test_two_factions_have_one_eigenvalue():
    rng = np.random.default_rng(0)
    edges = nx.to_pandas_edgelist(nx.gnm_random_graph(1000, 2500, 0))
    is_friend = (edges["source"] // 500 == edges["target"] // 500) ^ (rng.random(2500) < 0.17)
    result = wd.detect(edges.assign(weight=2.0 * is_friend - 1))
    assert result.k == 2
    assert agreement(result, 500) > 0.25


def test_two_sides():
    rng = np.random.default_rng(0)
    sources = rng.integers(1000, size=4500)
    targets = rng.integers(500, size=4500) + 500 * ((sources >= 500) ^ (rng.random(4500) < 0.17))
    result = wd.detect(pd.DataFrame({"source": sources, "target": targets}), bipartite=True)
    assert result.k == 2
    assert agreement(result, 500) > 0.25


def test_worker_processes_find_the_same(processes, small_blocks):
    graph = planted(2, 800, 3.5, 0.5)
    alone, shared = (wd.detect(graph, **options) for options in ({}, {"client": processes}))
    assert (shared.k, shared.to_sets()) == (2, alone.to_sets())


@pytest.mark.parametrize("seed", range(3))
def test_graphs_with_no_communities_stay_whole(seed):
    rng = np.random.default_rng(seed)
    random = nx.to_pandas_edgelist(nx.gnm_random_graph(600, 1500, seed))
    graphs = [
        planted(2, 400, 3, 2, seed),
        nx.expected_degree_graph(3 + 3 * rng.pareto(2, 600), seed, selfloops=False),
        random.assign(weight=rng.exponential(size=1500)),
        random.assign(weight=rng.lognormal(0, 1.5, 1500)),
        random.assign(weight=rng.choice([-1, 1], 1500)),
        np.corrcoef(rng.normal(size=(30, 100))),
    ]
    assert [wd.detect(graph).k for graph in graphs] == [1] * 6
