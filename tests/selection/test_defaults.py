"""Graphs that can fool a run with no options."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import wdcmm_dask as wd

seeds = pytest.mark.parametrize("seed", range(3))


@pytest.fixture
def detect():
    def run(matrix, **options):
        upper = sp.triu(sp.csr_array(matrix, dtype=float), 1)
        return wd.detect(upper + upper.T, **options)

    return run


def agreement(result, labels):
    return adjusted_rand_score(labels, result.to_pandas()["community"].fillna(-1))


def assert_right(result, labels, least=0.99):
    assert (result.k, result.warnings) == (len(set(labels)), [])
    assert agreement(result, labels) >= least


def blocks(seed, sizes, inside=0.12, between=0.003):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    chances = np.where(labels[:, None] == labels, inside, between)
    return 1.0 * (np.random.default_rng(seed).random(chances.shape) < chances), labels


@seeds
@pytest.mark.parametrize(("size", "modules", "samples"), [(100, 4, 30), (40, 3, 20), (60, 6, 50)])
@pytest.mark.sampled
def test_correlations_from_few_samples(detect, seed, size, modules, samples):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(modules), size)
    values = 1.2 * rng.normal(size=(modules, samples))[labels]
    assert_right(detect(np.corrcoef(values + rng.normal(size=values.shape))), labels, 0.95)


@seeds
@pytest.mark.parametrize(("genes", "samples"), [(200, 6), (100, 10)])
@pytest.mark.sampled
def test_correlations_of_pure_noise_are_one_community(detect, seed, genes, samples):
    noise = np.random.default_rng(seed).normal(size=(genes, samples))
    result = detect(np.corrcoef(noise))
    assert (result.k, "form no groups" in result.warnings[0]) == (1, True)


@seeds
@pytest.mark.parametrize("structure", ["auto", "assortative"])
@pytest.mark.parametrize(("users", "films"), [(30, 20), (100, 25)])
@pytest.mark.sampled
def test_users_and_films(detect, seed, structure, users, films):
    edges, labels = blocks(seed, [users + films] * 3, 0.5, 0.02)
    is_film = np.tile(np.arange(users + films) >= users, 3)
    result = detect(edges * (is_film[:, None] != is_film), structure=structure)
    assert_right(result, labels)
    assert (result.structure, result.modularity) == ("assortative", pytest.approx(0.59, abs=0.03))


@pytest.mark.parametrize("k", ["auto", 2])
@pytest.mark.parametrize("size", [3, 4, 5, 20])
@pytest.mark.sampled
def test_two_camps(detect, size, k):
    labels = np.repeat([0, 1], size)
    assert_right(result := detect(np.where(labels[:, None] == labels, 1, -1), k=k), labels)
    assert result.modularity == pytest.approx(0.5)


@seeds
@pytest.mark.parametrize("sizes", [(2000, 1000, 25), (500, 400, 15)])
@pytest.mark.thorough(seed=[1, 2])
def test_components_of_nearest_neighbours(detect, seed, sizes):
    labels = np.repeat(np.arange(3), sizes)
    points = np.random.default_rng(seed).normal(size=(len(labels), 2)) + 50 * labels[:, None]
    nearest = kneighbors_graph(points, 10)
    assert_right(detect(nearest + nearest.T, k=3), labels)


@seeds
@pytest.mark.parametrize("size", [100, 250])
@pytest.mark.parametrize("kind", ["one edge", "lognormal", "one group"])
@pytest.mark.sampled
def test_heavy_weights_are_overcome(detect, seed, size, kind):
    edges, labels = blocks(seed, [size] * 3, 12 / size, 0.3 / size)
    if kind == "one edge":
        edges[0, -1] = 1e6
    elif kind == "lognormal":
        edges *= np.random.default_rng(seed).lognormal(0, 2, edges.shape)
    else:
        edges[:size, :size] *= 100
    assert_right(detect(edges), labels, 0.9)


@pytest.mark.parametrize("count", [30, 100, 300])
def test_separate_triangles(detect, count):
    edges, labels = blocks(0, [3] * count, 1, 0)
    assert_right(detect(edges), labels)


@seeds
@pytest.mark.parametrize("nodes", [30, 100, 300])
@pytest.mark.parametrize("law", ["random", "standard_normal", "standard_exponential"])
@pytest.mark.sampled
def test_all_pairs_with_weights_from_one_law(detect, seed, nodes, law):
    result = detect(getattr(np.random.default_rng(seed), law)((nodes, nodes)))
    assert "No community structure" in result.warnings[0]
    assert "--k" not in result.warnings[0]


@pytest.mark.parametrize(("cliques", "size"), [(6, 4), (6, 5), (6, 12), (30, 5)])
def test_a_ring_of_cliques(detect, cliques, size):
    edges = nx.to_numpy_array(nx.ring_of_cliques(cliques, size), range(cliques * size))
    assert_right(detect(edges), np.repeat(np.arange(cliques), size))


@seeds
@pytest.mark.parametrize("sizes", [(90, 10), (200, 8), (40, 4)])
@pytest.mark.sampled
def test_factions_of_very_unequal_size(detect, seed, sizes):
    edges, labels = blocks(seed, sizes, 0.6, 0.6)
    assert_right(detect(edges * np.where(labels[:, None] == labels, 1, -1)), labels)


@seeds
@pytest.mark.parametrize("sizes", [(300, 30, 15), (600, 60, 20)])
@pytest.mark.sampled
def test_sparse_groups_of_unequal_size(detect, seed, sizes):
    inside = np.repeat(8 / np.array(sizes), sizes)
    edges, labels = blocks(seed, sizes, inside, 0.5 / sum(sizes))
    result = detect(edges)
    assert result.k == 3
    assert agreement(result, labels) > 0.95


def test_advice_helps_and_the_report_plots_what_chose(detect, tmp_path):
    edges, labels = blocks(0, [100] * 4)
    assert detect(edges, k=7).warnings[0].endswith("Try --k 4.")
    assert "leave --structure out" in detect(edges, structure="disassortative").warnings[0]
    assert_right(detect(edges, k="2:4"), labels)
    result = detect(edges, out=tmp_path)
    evidence = dict(result.run["evidence"])
    assert max(evidence, key=evidence.get) == 4
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "has the highest score" in page
    assert f"k = 3: {evidence[3]:.4f}" in page


@pytest.mark.parametrize("seed", range(6))
def test_two_plain_camps_are_found_whatever_the_seed(graphs, seed):
    assert wd.detect(graphs / "paper" / "polblogs.parquet", seed=seed).k == 2
