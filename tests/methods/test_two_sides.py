from contextlib import nullcontext

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import wdcmm_dask as wd
from tests.helpers import held, read_here, write
from wdcmm_dask.cli import main
from wdcmm_dask.spectral.embedding import raw_problem

SIDES = ("source", "target")


def shares_by_side(result):
    sides, shares = result.to_pandas()["side"].to_numpy(), result.to_sparse()[1].toarray()
    return [shares[sides == side] for side in SIDES]


def agreements(result, truth):
    labels = truth["shares"].map(np.argmax) if "shares" in truth else truth["communities"].str[0]
    both = result.to_pandas().merge(truth[["node", "side"]].assign(true=labels))
    return [adjusted_rand_score(own["true"], own["community"]) for _, own in both.groupby("side")]


def barber(dense, covers):
    """Q_ovw with Barber's null model, from each side's 0/1 memberships."""
    one, other = (cover / np.maximum(cover.sum(axis=1, keepdims=True), 1) for cover in covers)
    score = 0
    for sign in (1, -1):
        if (layer := np.maximum(sign * dense, 0)).any():
            chance = np.outer(layer.sum(axis=1), layer.sum(axis=0)) / layer.sum()
            score += sign * np.trace(one.T @ (layer - chance) @ other)
    return score / np.abs(dense).sum()


@pytest.mark.parametrize("shape", [(300, 200), (1200, 700)], ids=["exact", "krylov"])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.sampled
def test_scd_recovers_both_sides_of_a_noise_free_matrix(shape, symmetric):
    rng = np.random.default_rng(0)
    truth = [np.vstack([np.eye(3), rng.dirichlet([1] * 3, size - 3)]) for size in shape]
    left, right = (own * rng.uniform(0.5, 1, (len(own), 1)) for own in truth)
    # Without a symmetric P, the shares are defined only if one side's nodes are equally active.
    blocks = 0.2 + 0.8 * np.eye(3) if symmetric else [[1, 0.1, 0.3], [0.2, 1, 0.05], [0, 0.4, 1]]
    omega = left @ blocks @ (right if symmetric else truth[1]).T
    result = wd.detect(omega, bipartite=True, k=3, method="scd")
    order = shares_by_side(result)[0][:3].argmax(axis=1)
    for found, true in zip(shares_by_side(result), truth, strict=True):
        np.testing.assert_allclose(found[:, order], true, atol=1e-5)
    np.testing.assert_allclose(result.block_matrix[np.ix_(order, order)], blocks, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"k": 3}, {"k": "2:4", "method": "scd"}, {"k": "many"}], ids=str
)
def test_modularity_is_barbers(small_blocks, options):
    rng = np.random.default_rng(0)
    groups = np.arange(60)[:, None] % 3 == np.arange(45) % 3
    dense = rng.uniform(-0.3, 1, groups.shape) * (rng.random(groups.shape) < 0.1 + 0.4 * groups)
    with wd.read_graph(dense, bipartite=True) as graph:
        result = wd.detect(graph, **options)
        assert wd.modularity(graph, result) == pytest.approx(result.modularity)
        # More communities than any sweep has take another path.
        alone = result.to_pandas()[["node", "side"]].assign(
            communities=[np.arange(600)[::7] + at % 7 for at in range(105)]
        )
        listed = wd.modularity(graph, alone)
    covers = [
        np.array([[node in own for own in result.to_sets(side)] for node in range(size)])
        for side, size in zip(SIDES, dense.shape, strict=True)
    ]
    assert result.modularity == pytest.approx(barber(dense, covers), abs=1e-6)
    residues = np.repeat(np.eye(7)[np.arange(105) % 7], 86, axis=1)
    covers = [residues[alone["side"] == side] for side in SIDES]
    assert listed == pytest.approx(barber(dense, covers), abs=1e-6)


@given(seed=st.integers(0, 999), kind=st.sampled_from(["bipartite", "directed"]))
def test_the_matrix_has_a_row_for_each_role(seed, kind):
    ends = np.random.default_rng(seed).integers(0, 12, (2, 25))
    frame = pd.DataFrame({"src": ends[0], "dst": ends[1]})
    graph = read_here(frame, **{kind: True})
    frame = frame if kind == "bipartite" else frame[ends[0] != ends[1]]
    (ids, matrix), sides = held(graph), np.concatenate(graph.nodes.sides)
    assert list(zip(ids, sides, strict=True)) == sorted(
        {(node, 0) for node in frame["src"]} | {(node, 1) for node in frame["dst"]}
    )
    dense = matrix.toarray()
    np.testing.assert_array_equal(dense[sides == 0][:, sides == 1], pd.crosstab(*frame.T.values))
    assert not dense[sides[:, None] == sides].any()


@pytest.mark.parametrize("shape", [(900, 500), (1400, 60)])
def test_the_noise_edge_is_that_of_a_rectangular_matrix(shape):
    noise = np.random.default_rng(0).normal(size=shape)
    problem = raw_problem(read_here(noise, bipartite=True).matrix, 0)
    edge = problem.embed(2).signals.edge * problem.unit
    assert edge == pytest.approx(np.linalg.norm(noise, 2), rel=0.04)


@pytest.mark.parametrize(
    "recipe",
    [{"k": 5}, {"k": 4, "negative": 0.3, "degree": 25}, {"k": "many", "sizes": "50:50"}],
    ids=str,
)
def test_customers_and_products_whose_ids_collide(recipe):
    recipe = {"nodes": 5000, "targets": 600, "degree": 15, "mixed": 0} | recipe
    edges, truth = wd.generate(bipartite=True, **recipe)
    result = wd.detect(edges, bipartite=True, k="many" if recipe["k"] == "many" else "auto")
    assert (result.k, result.warnings) == (100 if recipe["k"] == "many" else recipe["k"], [])
    assert min(agreements(result, truth)) > 0.95
    assert wd.score(result, truth)["f1"] > 0.95
    assert result.run["format_version"] == 3
    with pytest.raises(wd.InputError, match="names a source and also a target"):
        wd.score(result, truth.drop(columns="side"))


def test_a_cycle_is_noise_without_its_directions(tmp_path):
    blocks = np.array([[1, 2, 0], [0, 1, 2], [2, 0, 1]]) / 60
    shares = np.repeat(np.eye(3), 300, axis=0)
    edges, truth = wd.generate(directed=True, shares=shares, block_matrix=blocks * 2)
    assert "No community structure" in wd.detect(edges).warnings[0]
    result = wd.detect(edges, directed=True, out=tmp_path)
    assert (result.k, result.warnings) == (3, [])
    assert min(agreements(result, truth)) > 0.9
    flow = np.array(result.run["flow"])
    assert flow.sum() == pytest.approx(edges["weight"].sum())
    assert np.trace(flow) < 0.05 * flow.sum()
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(word in page for word in ("Flow", "senders", "receivers"))
    assert result.plot_flow()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", ["bipartite", "directed"])
@pytest.mark.parametrize("k", [3, "many"])
def test_any_layout_gives_the_same_result(processes, tmp_path, request, kind, k):
    recipe = {"nodes": 2000, "k": k, "degree": 12, kind: True}
    edges, _ = wd.generate(**recipe)
    original = wd.detect(edges, k=k, **{kind: True})
    request.getfixturevalue("small_blocks")
    for part in range(3):
        write(tmp_path / "e" / f"{part}", edges.sample(frac=1, random_state=0)[part::3])
    options = {"k": k, "client": processes, "checkpoint": tmp_path / "kept", kind: True}
    wd.detect(tmp_path / "e", **options)
    result = wd.detect(tmp_path / "e", previous=original, **options)
    assert (result.run["resumed"], result.run["previous"]["moved_nodes"]) == (["load", "fit"], 0)
    np.testing.assert_allclose(*(r.to_sparse()[1].toarray() for r in (result, original)), atol=1e-4)


def test_every_form_of_a_table_gives_one_graph(tmp_path):
    dense = np.kron(np.eye(2), np.ones((4, 3)))
    dense[0, -1] = 0.5
    expected = wd.detect(dense, bipartite=True, k=2)
    scipy.io.mmwrite(tmp_path / "m.mtx", sp.coo_array(dense))
    rows = (f"{i + 1} {j + 1} {dense[i, j]}" for i, j in zip(*dense.nonzero(), strict=True))
    (tmp_path / "out.table").write_text("\n".join(["% bip posweighted", "% 25 8 6", *rows]))
    network = nx.bipartite.from_biadjacency_matrix(sp.csr_array(dense))
    network = nx.relabel_nodes(network, {node: f"film {node:02}" for node in range(8, 14)})
    for form in (tmp_path / "m.mtx", tmp_path / "out.table", network):
        result = wd.detect(form, bipartite=True, k=2)
        np.testing.assert_allclose(
            *(np.sort(np.vstack(shares_by_side(r))) for r in (result, expected)), atol=1e-5
        )
        assert result.modularity == pytest.approx(expected.modularity)
    result.set_node_attributes(network)
    assert result.to_pandas()["node"][0] == "0"
    assert network.nodes[1]["community"] == network.nodes["film 08"]["community"]
    for path in (tmp_path / "m.mtx", tmp_path / "out.table"):
        with pytest.raises(wd.InputError, match="bipartite=True"):
            wd.detect(path)


def test_a_digraph_has_two_roles_only_on_request():
    network = nx.DiGraph(
        [(u, (u // 4 * 4 + 4 + step) % 12) for u in range(12) for step in range(4)]
    )
    assert "side" not in wd.detect(network, k=2).to_pandas()
    wd.detect(network, directed=True).set_node_attributes(network)
    assert network.nodes[0]["source_community"] == network.nodes[4]["target_community"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bipartite": True, "method": "occam"}, "occam has no form for bipartite=True"),
        ({"bipartite": True, "directed": True}, "Give one of"),
        ({"directed": True, "structure": "disassortative"}, "Leave `structure` out"),
        ({"bipartite": True, "k": 5}, "the 4 nodes of the smaller side allow at most 4"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(wd.InputError, match=message):
        wd.detect(np.eye(4) + 1, **options)


@pytest.mark.parametrize(
    ("names", "sizes", "is_refused"),
    [
        (("user_id", "item_id"), (80, 80), True),
        (("userId", "movieId"), (80, 80), True),
        (("src", "dst"), (90, 60), True),
        (("src", "dst"), (40, 900), True),
        (("src", "dst"), (80, 80), False),
        (("user_id", "other_user_id"), (80, 80), False),
        (("payer", "payee"), (80, 80), False),
    ],
)
def test_colliding_ids_are_refused(names, sizes, is_refused):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({n: rng.integers(s, size=3000) for n, s in zip(names, sizes, strict=True)})
    with pytest.raises(wd.InputError, match="--no-bipartite") if is_refused else nullcontext():
        read_here(frame)
    apart = frame.assign(**{names[1]: frame[names[1]] + 1000})
    assert read_here(apart).warnings == []


def test_ordinary_graphs_draw_none(graphs):
    paths = [*graphs.glob("*/*.parquet"), *graphs.glob("as-published/*")]
    for path in (path for path in paths if "truth" not in path.name):
        try:
            warnings = read_here(path, invalid="drop").warnings
        except wd.InputError as error:
            warnings = [] if "Name them with --source" in str(error) else [f"--bipartite? {error}"]
        assert [each for each in warnings if "--bipartite" in each] == [], path


def test_papers_and_their_words(graphs, tmp_path):
    edges, out = graphs / "truth" / "cora-words.parquet", tmp_path / "out"
    assert main(["detect", str(edges), "--bipartite", "--k", "7", "--out", str(out)]) == 0
    truth = pd.read_parquet(edges.with_suffix(".truth.parquet"))
    papers = wd.load(out).to_pandas().merge(truth, on="node")
    assert (
        normalized_mutual_info_score(papers["community_x"].fillna(-1), papers["community_y"]) > 0.33
    )
