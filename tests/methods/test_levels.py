import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import wdcmm_dask as wd
from tests.helpers import planted_many, write
from wdcmm_dask.cli import main
from wdcmm_dask.partition import resolution_sweep, subgraphs
from wdcmm_dask.selection.levels import choose_levels


def nested(seed=0, **recipe):
    return planted_many(seed, **{"nodes": 4000, "levels": 3, "sizes": "30:100"} | recipe)


def paths(frame):
    return np.stack(frame["path"].to_numpy())


def ks(result):
    return [level["k"] for level in result.run["levels"]]


def check_nested_and_connected(result, edges):
    found = result.to_pandas().dropna(subset="community")
    path, positive = paths(found), edges[edges["weight"] > 0]
    graph = nx.from_pandas_edgelist(positive)
    graph.add_nodes_from(found["node"])
    assert (path[:, -1] == found["community"]).all()
    tree = result.tree.set_index(["level", "community"])
    assert tree.loc[0, "parent"].isna().all()
    for level, own in enumerate(path.T):
        assert tree.loc[level, "nodes"].to_dict() == pd.Series(own).value_counts().to_dict()
        assert not level or (tree.loc[level, "parent"][own].to_numpy() == path[:, level - 1]).all()
        for _, nodes in found["node"].groupby(own):
            assert nx.is_connected(graph.subgraph(nodes))


@pytest.fixture(scope="module")
def cora(graphs):
    edges = pd.read_parquet(graphs / "levels" / "cora-full.parquet")
    return edges.set_axis(["source", "target", "weight"], axis=1)


@pytest.mark.parametrize(
    "kind",
    [{}, {"negative": 0.1}, {"bipartite": True, "targets": 4000}, {"directed": True}],
    ids=str,
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough(seed=[1, 2])
def test_three_planted_levels_are_found(kind, seed):
    edges, truth = nested(seed, **kind)
    result = wd.detect(edges, levels=True, **{n: True for n in kind if kind[n] is True})
    assert len(ks(result)) == 3
    assert not result.warnings
    for level in range(3):
        assert wd.score(result, truth, level=level, truth_level=level)["weighted_f1"] > 0.9


@pytest.mark.parametrize("recipe", [{}, {"mixed": 0}, {"degree": 30, "most": 4}], ids=str)
def test_a_flat_graph_has_one_level_or_two(recipe):
    assert len(ks(wd.detect(planted_many(**recipe)[0], levels=True))) <= 2


def test_a_random_graph_warns():
    result = wd.detect(nx.gnm_random_graph(2000, 12_000, seed=0), levels=True)
    assert "No community structure" in result.warnings[0]
    assert len(ks(result)) == 1


def test_a_real_graph_nests_and_is_connected(cora):
    result = wd.detect(cora, levels=True)
    assert 5 <= len(ks(result)) <= 8
    check_nested_and_connected(result, cora)


def test_a_level_is_a_result_whose_shares_add_up(tmp_path):
    edges, _ = nested(mixed=0.1, negative=0.05)
    result = wd.detect(edges, levels=True, out=tmp_path / "out")
    check_nested_and_connected(result, edges)
    path, shares = paths(result.to_pandas()), result.to_sparse()[1].toarray()
    assert len(ks(result)) > 1
    for level, entry in enumerate(result.run["levels"]):
        wd.load(tmp_path / "out").level(level).save(tmp_path / str(level))
        own = wd.load(tmp_path / str(level))
        holds = np.zeros((result.k, own.k))
        holds[path[:, -1], path[:, level]] = 1
        np.testing.assert_allclose(own.to_sparse()[1].toarray(), shares @ holds, atol=1e-6)
        assert (own.to_pandas()["community"] == path[:, level]).all()
        assert own.communities["members"].tolist() == list(map(len, own.to_sets()))
        assert own.modularity == entry["modularity"] == pytest.approx(wd.modularity(edges, own))
        labels = pd.Series(path[:, level], result.to_pandas()["node"])
        ends = np.sort([labels[edges[end]] for end in ("source", "target")], axis=0)
        links = edges["weight"][ends[0] < ends[1]].groupby(list(ends[:, ends[0] < ends[1]])).sum()
        found = own.links.set_index(["source", "target"])["weight"]
        assert found[found.abs() > 1e-3].round().to_dict() == links[links != 0].to_dict()
    assert "How do they nest?" in (tmp_path / "out" / "report.html").read_text()
    with pytest.raises(wd.InputError, match=r"no level 9. Use a number from 0"):
        result.level(9)
    wd.detect(edges, k="many", out=tmp_path / "out", overwrite=True)
    assert not (tmp_path / "out" / "tree.parquet").exists()
    with pytest.raises(wd.InputError, match="has no levels"):
        wd.load(tmp_path / "out").level(0)


@pytest.mark.parametrize("limits", [{}, {"max_size": 40, "min_size": 10}], ids=str)
def test_the_same_on_any_layout_and_cluster(
    processes, tmp_path, request, monkeypatch, large_levels, limits
):
    monkeypatch.setattr(resolution_sweep, "LARGE_NONZEROS", 1500)
    edges = nested(mixed=0.1, negative=0.05)[0]
    edges["weight"] *= np.random.default_rng(0).uniform(0.5, 2, len(edges))
    original = wd.detect(edges, levels=True, **limits)
    request.getfixturevalue("small_blocks")
    shuffled = write(tmp_path / "e", edges.sample(frac=1, random_state=0))
    result = wd.detect(shuffled, levels=True, client=processes, **limits)
    assert result.to_pandas().equals(original.to_pandas())
    assert result.level(0).to_pandas().equals(original.level(0).to_pandas())


def test_many_batches_serve_as_one_does(monkeypatch, small_blocks):
    monkeypatch.setattr(subgraphs, "BATCH_NONZEROS", 5000)
    edges = nested()[0]
    result = wd.detect(edges, levels=True, max_size=25)
    assert result.to_pandas()["community"].value_counts().max() <= 25
    check_nested_and_connected(result, edges)


@pytest.mark.parametrize("warm_start", [False, True])
def test_numbers_are_kept_at_every_level(tmp_path, warm_start):
    edges = nested()[0]
    before = wd.detect(edges, levels=True, out=tmp_path / "before").to_pandas().set_index("node")
    # The largest family shrinks, which would change the numbers of a run on its own.
    gone = before.index[paths(before)[:, 0] == 0][::2]
    tonight = edges[~edges["source"].isin(gone) & ~edges["target"].isin(gone)]
    result = wd.detect(
        tonight, levels=True, previous=tmp_path / "before", warm_start=warm_start, seed=1
    )
    after = result.to_pandas().set_index("node")
    assert ((paths(after)[:, -3:] == paths(before.loc[after.index])).mean(axis=0) > 0.95).all()
    assert result.level(-3).run["previous"]["moved_nodes"] < 20
    check_nested_and_connected(result, tonight)


def test_a_warm_start_finds_the_levels_that_the_previous_result_lacks():
    edges = nested()[0]
    flat = wd.detect(edges, k="many")
    result = wd.detect(edges, levels=True, previous=flat, warm_start=True)
    assert ks(result)[:-1] == ks(wd.detect(edges, levels=True))[:-1]
    assert (result.to_pandas()["community"] == flat.to_pandas()["community"]).mean() > 0.95
    check_nested_and_connected(result, edges)


def test_a_warm_start_on_a_real_graph_changes_little(cora):
    before = wd.detect(cora, levels=True)
    same = wd.detect(cora, levels=True, previous=before, warm_start=True)
    assert same.to_pandas().equals(before.to_pandas())
    tonight = cora.sample(frac=0.99, random_state=0)
    after = wd.detect(tonight, levels=True, previous=before, warm_start=True)
    check_nested_and_connected(after, tonight)
    both = after.to_pandas().merge(before.to_pandas(), on="node")
    kept = np.stack(both["path_x"].to_numpy()) == np.stack(both["path_y"].to_numpy())
    assert kept.mean(axis=0).min() > 0.93
    level = after.level(-2)
    assert level.communities["members"].tolist() == list(map(len, level.to_sets()))


def test_a_checkpoint_resumes(tmp_path):
    edges = write(tmp_path / "e", nested()[0])
    first, again = (wd.detect(edges, levels=True, checkpoint=tmp_path / "kept") for _ in range(2))
    assert again.run["resumed"] == ["load", "fit"]
    assert again.to_pandas().equals(first.to_pandas())
    assert again.tree.equals(first.tree)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 4}, "Leave `k` out"),
        ({"resolution": 2}, "Give one of the two"),
        ({"method": "scd"}, "has a method of its own"),
        ({"min_size": 5, "max_size": 4}, "no community could keep to both"),
        ({"max_size": 0}, "whole number from 1"),
        ({"levels": False, "max_size": 4, "k": 3}, "no use for `max_size`"),
    ],
    ids=str,
)
def test_options_that_contradict_are_refused(options, message):
    with pytest.raises(wd.InputError, match=message):
        wd.detect("never read", **{"levels": True} | options)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in (
        "generate --nodes 3000 --levels 2 --out g",
        "detect g/edges --levels --out r",
        "score r --truth g/truth --level 0 --truth-level 0",
    ):
        assert main(command.split()) == 0
    assert float(capsys.readouterr().out.splitlines()[-1].split()[0]) > 0.99
    truth = pd.read_parquet("g/truth").sort_values("node")
    assert adjusted_rand_score(paths(truth)[:, 0], paths(wd.load("r").to_pandas())[:, 0]) > 0.99


def test_levels_are_chosen_without_a_graph():
    entropies = np.linspace(6, 0.3, 20)

    def planted_at(*true):
        return lambda low, high: {r: 9.0 if r in true else -1.0 for r in range(low + 1, high)}

    assert choose_levels(entropies, planted_at()) == [0]
    assert choose_levels(entropies, planted_at(4, 15)) == [0, 4, 15]
    gradual = choose_levels(entropies, planted_at(*range(20)))
    assert len(gradual) == 8
    assert max(np.diff(gradual)) <= 4
