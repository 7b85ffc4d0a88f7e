from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import wdcmm_dask as wd
from tests.helpers import error, omega, planted, write, write_matrix
from wdcmm_dask.kernels.em import em_step
from wdcmm_dask.kernels.simd import padded
from wdcmm_dask.kernels.weights import coded
from wdcmm_dask.selection import refinement


@pytest.fixture
def read(tmp_path):
    return lambda columns: wd.read_graph(write(tmp_path / "e", columns))


@given(
    seed=st.integers(0, 99),
    k=st.sampled_from([2, 16, 21]),
    layers=st.sampled_from([1, 2]),
    thinning=st.sampled_from([0.0, 0.7]),
)
def test_a_step_equals_dense_em(seed, k, layers, thinning):
    rng = np.random.default_rng(seed)
    dense = rng.uniform(1 - layers, 1, (300, 300)) * (rng.random((300, 300)) < rng.random((300, 1)))
    dense[:, 0] = 1
    split, rates = rng.dirichlet(np.ones(k), 300), rng.random((layers, k, k))
    rates += rates.transpose(0, 2, 1)

    ratios = [
        np.maximum(sign * dense, 0) / (split @ rate @ split.T)
        for sign, rate in zip((1, -1), rates, strict=False)
    ]
    credit = split * sum(ratio @ split @ rate for ratio, rate in zip(ratios, rates, strict=True))
    strength = np.abs(dense).sum(axis=1)
    np.testing.assert_allclose(credit.sum(axis=1), strength)
    cut = np.minimum(thinning * (dense**2).sum(axis=1) / strength, credit.max(axis=1) / 2)
    credit = np.maximum(credit - cut[:, None], 0.03 * credit)
    expected = credit / credit.sum(axis=1, keepdims=True)

    def wide(array):
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, padded(k) - k)]).astype("f4")

    block = sp.csr_array(dense.astype("f4"))
    arrays = block.indptr.astype("i8"), block.indices.astype("u4"), coded(block.data)
    out, flows, volumes = wide(split), np.zeros((layers, k, padded(k))), np.zeros((1, padded(k)))
    em_step(
        (*arrays, 0),
        np.zeros(300, "u1"),
        np.stack([strength, 0 * strength]),
        wide(split),
        wide(split),
        wide(rates),
        thinning,
        out,
        flows,
        volumes,
        np.zeros((3, 2, padded(k)), "f4"),
        tuple(range(0, k, 16)),
    )
    np.testing.assert_allclose(out[:, :k], expected, atol=1e-5)
    np.testing.assert_allclose(volumes[0, :k], strength @ expected, rtol=1e-3)
    np.testing.assert_allclose(flows[..., :k], [split.T @ ratio @ split for ratio in ratios], 1e-4)


@pytest.mark.parametrize("between", [0.2, -0.2, 5, 0])
@pytest.mark.parametrize("nodes", [400, 1600], ids=["exact", "krylov"])
@pytest.mark.sampled
def test_noise_free_shares_are_recovered(tmp_path, between, nodes):
    matrix, truth = omega(between, nodes)
    result = wd.detect(write_matrix(tmp_path / "e", matrix))
    assert (result.k, result.run["refined_k"]) == (3, [])
    assert error(result, truth) < 0.01


@pytest.mark.parametrize(
    ("recipe", "bound"),
    [
        ({}, 0.15),
        ({"degree": 15, "hubs": 2.2}, 0.3),
        ({"degree": 30, "negative": 0.3}, 0.2),
        ({"degree": 30, "negative": 0.5, "k": 3}, 0.25),
        ({"k": 3, "between": 12}, 0.21),
        ({"k": 2, "between": 1e6, "mixed": 0}, 0.05),
        ({"k": 20, "between": 0.01}, 0.15),
    ],
    ids=["plain", "hubs", "signed", "balanced signs", "opposed", "bipartite", "many"],
)
def test_planted_communities_are_found_with_no_options(read, small_blocks, recipe, bound):
    columns, truth = planted(**recipe)
    result = wd.detect(read(columns))
    assert result.k == truth.shape[1]
    assert result.structure == ("disassortative" if recipe.get("between", 0) > 1 else "assortative")
    assert error(result, truth) < bound
    assert result.warnings == []


def test_heavy_tailed_weights_do_not_capture_the_eigenvectors(read):
    columns, truth = planted()
    columns["weight"] = np.random.default_rng(0).lognormal(0, 1.2, len(columns["src"]))
    graph = read(columns)
    assert error(wd.detect(graph), truth) < 0.3 < error(wd.detect(graph, k=4, method="scd"), truth)


def test_small_cliques_do_not_take_communities_from_a_large_component(read):
    columns, _ = planted()
    one, other = np.triu_indices(25, 1)
    cliques = [(one + first, other + first, np.full(300, 5)) for first in range(3000, 3150, 25)]
    columns = {
        name: np.concatenate([columns[name], *extra])
        for name, *extra in zip(columns, *cliques, strict=True)
    }
    result = wd.detect(read(columns), k=4)
    assert (result.k, result.run["unassigned"]) == (4, 150)
    assert wd.detect(read(columns)).k == 4 + 6


@pytest.mark.parametrize(("degree", "between"), [(200, 0.2), (150, 0.05)])
def test_the_block_matrix_estimates_p(read, degree, between):
    result = wd.detect(read(planted(degree=degree, between=between)[0]))
    np.testing.assert_allclose(result.block_matrix, between + (1 - between) * np.eye(4), atol=0.06)


@pytest.mark.parametrize("signs", [[1], [-1, 1], [-1, 1, 1, 1, 1]])
@pytest.mark.parametrize("recipe", [{"nodes": 300}, {"degree": 8}, {"hubs": 2.2}])
@pytest.mark.sampled
def test_a_random_graph_gets_a_warning(read, recipe, signs):
    columns, _ = planted(between=1, **recipe)
    columns["weight"] = np.random.default_rng(0).choice(signs, len(columns["src"]))
    k = "auto" if recipe == {"nodes": 300} else 2
    assert "No community structure" in wd.detect(read(columns), k=k).warnings[0]


def test_too_many_communities_get_a_warning(read):
    assert "Try --k 4." in wd.detect(read(planted()[0]), k=7).warnings[0]


@pytest.mark.parametrize(("k", "winner"), [("2:9", 4), ("2:3", 3), ("6:8", 6)])
def test_a_large_sweep_refines_few_k_and_has_the_same_winner(read, monkeypatch, k, winner):
    graph = read(planted()[0])
    every = wd.detect(graph, k=k)
    monkeypatch.setattr(refinement, "louvain", SimpleNamespace(ONE_TASK_NONZEROS=0))
    few = wd.detect(graph, k=k)
    assert every.run["refined_k"] == every.sweep["k"].tolist()
    assert winner in few.run["refined_k"]
    assert len(few.run["refined_k"]) <= 2 + (k == "6:8")
    assert few.k == every.k == winner
    assert few.modularity == few.sweep["modularity"].max()
    assert few.modularity == pytest.approx(every.modularity, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_faint_negative_eigenvalues_of_a_dense_graph_come_before_the_noise(tmp_path, seed):
    mean, _ = omega(5)
    signs = 2 * np.random.default_rng(seed).binomial(1, (1 + 0.15 * mean) / 2) - 1
    result = wd.detect(write_matrix(tmp_path / "e", signs), k=3)
    assert np.sign(result.run["eigenvalues"][:3]).tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    ("sizes", "recipe"),
    [
        ([60, 60], {"distribution": "signed", "scale": 0.6}),
        ([150, 50, 20], {"distribution": "normal"}),
        ([800, 800], {"distribution": "signed", "scale": 0.8, "mask": 0.015}),
    ],
)
def test_factions_whose_weights_cancel_are_found(sizes, recipe):
    k = len(sizes)
    shares, blocks = np.repeat(np.eye(k), sizes, axis=0), (k * np.eye(k) - 1) / (k - 1)
    edges, truth = wd.generate(shares=shares, block_matrix=blocks, **recipe)
    result = wd.detect(edges)
    assert (result.k, result.warnings) == (k, [])
    assert wd.score(result, truth)["hamming"] < 0.03


@pytest.mark.parametrize("method", ["scd", "refined"])
def test_the_automatic_margin_beats_the_others(tmp_path, method):
    mean, truth = omega(0.2)
    path = write_matrix(tmp_path / "e", np.random.default_rng(0).uniform(0, 2 * mean))
    auto, hard, every = (
        error(wd.detect(path, k=3, method=method, margin=margin), truth)
        for margin in ("auto", "hard", "all")
    )
    assert auto < 0.09 < min(hard, every)


@pytest.mark.parametrize(
    ("name", "k"), [("karate", 2), ("dolphins", 2), ("ukfaculty", 3), ("gahuku_gama", 3)]
)
def test_k_of_real_graphs(graphs, name, k):
    result = wd.detect(graphs / "paper" / f"{name}.parquet")
    assert (result.k, result.warnings) == (k, [])


def test_a_sparse_real_graph(graphs):
    path = graphs / "large" / "cond-mat-2005.parquet"
    assert wd.detect(path, k=16, invalid="drop", transform="none").modularity > 0.74
    # By default its heavy tails are tamed, though the modularity is still of the weights as given.
    assert wd.detect(path, k=16, invalid="drop").modularity > 0.72


# At 15 nodes the smallest community's eigenvalue is too near the noise to be counted reliably.
@pytest.mark.parametrize(("k", "least"), [(3, 15), ("auto", 22)])
def test_small_communities_beside_a_large_one(tmp_path, k, least):
    graph = nx.stochastic_block_model([300, 30, least], 0.005 + 0.395 * np.eye(3), seed=1)
    result = wd.detect(write_matrix(tmp_path / "e", nx.to_scipy_sparse_array(graph)), k=k)
    assert (result.k, result.structure) == (3, "assortative")
    np.testing.assert_allclose(result.communities["members"], [300, 30, least], atol=3)


@pytest.mark.parametrize("sizes", [[5] * 4, [4] * 10, [4] * 20, [30, 20, 10]], ids=str)
def test_separate_cliques(tmp_path, sizes):
    graph = nx.disjoint_union_all(map(nx.complete_graph, sizes))
    result = wd.detect(write_matrix(tmp_path / "e", nx.to_scipy_sparse_array(graph)))
    assert (result.communities["members"].tolist(), result.warnings) == (sizes, [])


@pytest.mark.parametrize("seed", [0, 7])
def test_refinement_keeps_what_a_partition_found(graphs, seed):
    edges = graphs / "large" / "soc-sign-bitcoinotc.parquet"
    result = wd.detect(edges, k=16, seed=seed)
    # The partition has 0.45, and EM left to itself drifts to 0.39.
    assert result.modularity > 0.42
    assert result.to_pandas()["communities"].map(len).gt(1).mean() > 0.02
