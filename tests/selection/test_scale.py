"""A run with no options finds one community, a few or many, and its options narrow that."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import wdcmm_dask as wd

seeds = pytest.mark.parametrize("seed", range(3))


def communities(result):
    return result.to_pandas().set_index("node")["community"]


def cliques(count, sizes=(2, 3, 4, 5)):
    return nx.disjoint_union_all(nx.complete_graph(sizes[at % len(sizes)]) for at in range(count))


def planted(groups, seed=0):
    return nx.planted_partition_graph(groups, 20, 0.5, 0.1 / groups, seed)


def neighbours(points):
    nearest = kneighbors_graph(points, 15)
    return nearest + nearest.T


@pytest.mark.parametrize("groups", [4, 150])
def test_planted_groups(groups):
    result = wd.detect(planted(groups))
    assert (result.k, result.warnings) == (groups, [])
    assert adjusted_rand_score(np.arange(20 * groups) // 20, communities(result)) > 0.99
    assert "--levels" not in str(result)


def test_separate_cliques():
    result = wd.detect(graph := cliques(150))
    assert sorted(map(sorted, result.to_sets())) == sorted(
        map(sorted, nx.connected_components(graph))
    )
    assert not result.warnings


@pytest.mark.parametrize("small", [2, 20, 200])
def test_few_nodes_are_left_out_however_many_small_components_there_are(small):
    result = wd.detect(nx.disjoint_union(planted(20), cliques(small)))
    assert communities(result).isna().mean() <= 0.05


@seeds
@pytest.mark.parametrize("dimensions", [2, 10])
@pytest.mark.sampled
def test_nearest_neighbours_in_far_apart_blobs(seed, dimensions):
    labels = np.repeat(np.arange(4), 250)
    points = np.random.default_rng(seed).normal(size=(1000, dimensions)) + 50 * labels[:, None]
    result = wd.detect(neighbours(points))
    assert (adjusted_rand_score(labels, communities(result)), result.warnings) == (1, [])


def test_cuts_through_a_gradual_whole_are_doubted():
    result = wd.detect(neighbours(np.random.default_rng(0).random((1500, 2))))
    assert "No number of communities stands out" in result.warnings[0]


def test_four_camps():
    labels = np.repeat(np.arange(4), 5)
    assert wd.detect(np.where(labels[:, None] == labels, 1, -1)).k == 4


def test_handwritten_digits():
    points, digits = load_digits(return_X_y=True)
    assert adjusted_rand_score(digits, communities(wd.detect(neighbours(points)))) >= 0.8


@seeds
def test_the_rank_of_a_correlation_matrix_is_no_evidence(seed):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(3), 50)
    # Ten samples can make two modules alike by chance. These three are unrelated.
    modules = 6 * np.linalg.qr(rng.normal(size=(10, 3))).Q.T
    values = modules[labels] + rng.normal(size=(150, 10))
    assert wd.detect(np.corrcoef(values)).k == 3


@pytest.mark.parametrize("seed", [8, 10, 18])
def test_two_opposed_modules_are_groups_though_they_share_one_eigenvector(seed):
    rng = np.random.default_rng(seed)
    size, samples = rng.integers(20, 120), rng.integers(10, 60)
    factor = rng.normal(size=samples) * rng.uniform(0.7, 2)
    values = np.repeat([factor, -factor], size, axis=0) + rng.normal(size=(2 * size, samples))
    assert wd.detect(np.corrcoef(values)).k == 2


def test_three_heavy_pairs():
    pairs = itertools.combinations(range(6), 2)
    rows = [(one, other, 50 if one // 2 == other // 2 else 0.2) for one, other in pairs]
    result = wd.detect(pd.DataFrame(rows, columns=["source", "target", "weight"]))
    assert sorted(map(sorted, result.to_sets())) == [[0, 1], [2, 3], [4, 5]]


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(2),
        nx.complete_graph(12),
        *(nx.gnm_random_graph(1000, edges, seed=0) for edges in (900, 1500, 5000)),
        nx.barabasi_albert_graph(1000, 3, seed=0),
    ],
    ids=str,
)
def test_no_structure_is_one_community(graph):
    result = wd.detect(graph)
    assert result.k == 1
    assert "one community" in result.warnings[0]
    assert "--" not in result.warnings[0]


def rings_of_accounts(seed, accounts=4000, rings=12, size=12):
    """Edges from accounts to identifiers. Most identifiers have one user, a few have thousands."""
    rng, own = np.random.default_rng(seed), np.arange(accounts)
    members = np.repeat(own[: rings * size], 3)
    strays = rng.integers(accounts, size=(2, accounts // 5))
    ties = {
        "card": (own, own),
        "phone": (own, own),
        "home": (own[rings * size :], own[rings * size :] // 2),
        "carrier": (own, rng.integers(4, size=accounts)),
        "pool": (members, members // size * 10 + rng.integers(5, size=len(members))),
    }
    frames = [
        pd.DataFrame({"source": one, "target": other, "kind": kind})
        for kind, (one, other) in (*ties.items(), ("phone", strays))
    ]
    edges = pd.concat(frames).astype(str)
    return pd.DataFrame({"source": edges["source"], "target": edges["kind"] + edges["target"]})


@seeds
@pytest.mark.sampled
def test_rings_among_identifiers_that_one_account_uses(seed):
    result = wd.detect(rings_of_accounts(seed), bipartite=False)
    found = [{int(node) for node in nodes if node.isdigit()} for nodes in result.to_sets()]
    rings = [set(range(12 * ring, 12 * ring + 12)) for ring in range(12)]
    assert all(max(len(ring & each) / len(ring | each) for each in found) > 0.6 for ring in rings)
    assert not any("--" in warning for warning in result.warnings)


def test_a_node_with_only_enemies_is_no_community():
    graph = planted(100)
    graph.add_edges_from(((-1 - at, 7 * at) for at in range(200)), weight=-1)
    result = wd.detect(graph)
    assert (result.k, result.run["unassigned"], result.warnings) == (100, 200, [])


def test_each_scale_is_what_its_resolution_gives(graphs):
    with wd.read_graph(graphs / "truth" / "ppi-krogan-core.parquet") as graph:
        scales = [each for each in wd.detect(graph).run["scales"] if each["resolution"]]
        again = [wd.detect(graph, resolution=each["resolution"]).k for each in scales]
    assert len(scales) > 2
    assert again == pytest.approx([each["k"] for each in scales], rel=0.25)


def test_few_has_all_shares():
    result = wd.detect(planted(150), k="few")
    assert 2 <= result.k <= 64
    assert result.to_pandas()["shares"].notna().all()
    assert result.run["options"]["k"] == "few"


@pytest.mark.parametrize("option", [{"max_size": 10}, {"min_size": 3}, {"resolution": 2}])
def test_the_options_of_many_need_no_k(option):
    results = (wd.detect(planted(4), **option, **k) for k in ({}, {"k": "many"}))
    pd.testing.assert_frame_equal(*(each.to_pandas() for each in results))


def test_the_best_level_is_the_nearest_to_the_default():
    edges, _ = wd.generate(nodes=4000, levels=3, sizes="30:100")
    run = wd.detect(edges, levels=True).run
    gaps = [abs(np.log(level["k"] / wd.detect(edges).k)) for level in run["levels"]]
    assert run["best_level"] == np.argmin(gaps)


@pytest.mark.parametrize(
    "options",
    [{}, {"k": "many"}, {"levels": True}, {"k": "few"}, {"k": 7}, {"max_size": 30, "min_size": 2}],
    ids=str,
)
def test_a_warm_start_inherits_the_options(options):
    first = wd.detect(graph := planted(150), **options)
    graph.remove_edges_from(list(graph.edges)[::200])
    second = wd.detect(graph, previous=first, warm_start=True)
    assert second.run["options"] == first.run["options"]
    assert set(second.communities["lineage"]) == set(first.communities["lineage"])
    assert len(second.run.get("levels", ())) == len(first.run.get("levels", ()))


def test_a_warm_start_inherits_the_sides_and_yields_to_what_is_given():
    edges, _ = wd.generate(nodes=600, k=3, bipartite=True)
    first = wd.detect(edges, bipartite=True, levels=True)
    flat = wd.detect(edges[5:], previous=first, warm_start=True, levels=False)
    assert (flat.run["options"]["bipartite"], "levels" in flat.run) == (True, False)
    assert wd.detect(edges[5:], previous=first, warm_start=True, k=2).k == 2


def test_a_warm_start_from_one_community_finds_new_ones():
    first = wd.detect(nx.gnm_random_graph(80, 400, seed=0))
    assert (first.k, wd.detect(planted(4), previous=first, warm_start=True).k) == (1, 4)


def test_a_warm_start_keeps_the_k_that_the_eigenvalues_chose():
    rng, labels = np.random.default_rng(3), np.repeat(np.arange(7), 30)
    values = 1.5 * rng.normal(size=(7, 30))[labels] + rng.normal(size=(210, 30))
    first = wd.detect(np.corrcoef(values))
    evidence = dict(first.run["evidence"])
    assert max(evidence, key=evidence.get) < first.k == 7
    tonight = np.corrcoef(values + rng.normal(size=values.shape) / 10)
    assert wd.detect(tonight, previous=first, warm_start=True).k == 7


def test_a_warm_start_gives_new_small_components_their_communities():
    first = wd.detect(graph := nx.planted_partition_graph(4, 250, 0.1, 0.002, 0))
    second = wd.detect(nx.disjoint_union(graph, cliques(100)), previous=first, warm_start=True)
    assert (first.k, second.k, second.run["unassigned"]) == (4, 104, 0)
