import json
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, write
from tests.services import until, wdcmm
from wdcmm_dask.cli import main
from wdcmm_dask.spec.results import RUN

every_k = pytest.mark.parametrize(("k", "groups"), [("auto", 6), ("many", 6), ("many", 100)])


def edges_among(labels, seed, targets=None):
    """Each node has 10 edges of its own, of which 15% are stray."""
    rng, far = np.random.default_rng(seed), labels if targets is None else targets
    order, sizes = np.argsort(far), np.bincount(far)
    sources = np.arange(len(labels)).repeat(10)
    own = labels[sources]
    ends = order[(sizes.cumsum() - sizes)[own] + rng.integers(sizes[own])]
    ends = np.where(rng.random(len(ends)) < 0.15, rng.integers(len(far), size=len(ends)), ends)
    return pd.DataFrame({"src": sources, "dst": ends})


def numbers(result, labels):
    """The number that most of each group's nodes have."""
    found = result.to_pandas()["community"].to_numpy(int)
    assert adjusted_rand_score(labels, found) > 0.97
    return {group: np.bincount(found[labels == group]).argmax() for group in np.unique(labels)}


@every_k
@pytest.mark.parametrize("founders", ["new nodes", "old nodes"])
@pytest.mark.sampled
def test_a_split_a_merge_and_a_new_community_in_one_night(tmp_path, k, groups, founders):
    labels = np.arange(6000) % groups
    first = wd.detect(edges_among(labels, 0), k=k)
    before, size = numbers(first, labels), 6000 // groups
    labels = np.where((labels == 0) & (np.arange(6000) >= 3000), groups, labels)
    labels[labels == 2] = 1
    if founders == "new nodes":
        labels = np.append(labels, np.full(size, groups + 1))
    else:
        labels[np.random.default_rng(0).choice(6000, size // 2, replace=False)] = groups + 1

    result = wd.detect(edges_among(labels, 1), k=k, previous=first, warm_start=True, out=tmp_path)
    after, changes = numbers(result, labels), result.run["previous"]
    assert all(after[group] == before[group] for group in range(3, groups))
    assert changes["split"] == [[before[0], sorted([after[0], after[groups]])]]
    assert changes["merged"] == [[after[1], sorted([before[1], before[2]])]]
    assert after[groups + 1] in set(changes["appeared"]) - set(before.values())
    assert changes["unused"] == changes["vanished"] == list({before[1], before[2]} - {after[1]})
    assert (result.warnings, changes["renumbered"]) == ([], [])
    assert result.to_sparse()[1].shape[1] == len(result.communities) == result.k
    assert wd.modularity(edges_among(labels, 1), result) == pytest.approx(result.modularity)
    jsonschema.validate(result.run, RUN)
    assert wd.score(result, result)["k"] == groups + 1
    assert f"{groups + 1} communities in" in str(result)
    assert "1 split, 1 merged, 1 new, 0 dissolved" in (tmp_path / "report.html").read_text("utf-8")

    again = wd.detect(edges_among(labels, 2), k=k, previous=tmp_path, warm_start=True)
    assert numbers(again, labels) == after


@pytest.mark.parametrize("k", [5, 6, 7])
def test_a_fixed_k_has_no_gaps(k):
    labels = np.arange(3000) % 6
    first = wd.detect(edges_among(labels, 0), k=6)
    labels = np.where((labels == 0) & (np.arange(3000) >= 1500), 6, labels)
    labels[labels == 2] = 1 if k < 7 else 2
    labels[labels == 4] = 3 if k < 6 else 4
    result = wd.detect(edges_among(labels, 1), k=k, previous=first, warm_start=True)
    assert sorted(numbers(result, labels).values()) == list(range(k))


@pytest.mark.parametrize("k", ["auto", "many"])
@pytest.mark.parametrize("was", [4, "many"])
@pytest.mark.parametrize("kind", ["bipartite", "directed"])
@pytest.mark.sampled
def test_two_sides_from_either_kind_of_result(tmp_path, k, was, kind):
    sources, targets = np.arange(2000) % 4, np.arange(400) // 100
    wd.detect(edges_among(sources, 0, targets), k=was, out=tmp_path, **{kind: True})
    edges = edges_among(sources, 1, targets)
    result = wd.detect(edges, k=k, previous=tmp_path, warm_start=True, **{kind: True})
    changes = result.run["previous"]
    assert (result.k, changes["warm_start"], changes["new_nodes"]) == (4, True, 0)
    assert changes["moved_nodes"] < 10


@pytest.mark.parametrize("k", [16, "many"])
def test_a_real_graph_keeps_its_numbers(graphs, k):
    edges = pd.read_parquet(graphs / "large" / "cond-mat-2005.parquet")
    first = wd.detect(edges, k=k, invalid="drop")
    edges = edges.sample(frac=0.99, random_state=0)
    result = wd.detect(edges, k=k, previous=first, warm_start=True, invalid="drop")
    assert result.run["previous"]["moved_nodes"] < 0.03 * result.run["previous"]["shared_nodes"]
    assert result.modularity > first.modularity - 0.01


@pytest.mark.parametrize("k", [6, "many"])
def test_any_layout_gives_the_same_result(processes, tmp_path, request, large_levels, k):
    labels = np.arange(1500) % 6
    wd.detect(edges_among(labels[:1300], 0), k=k, out=tmp_path)
    options = {"k": k, "previous": tmp_path, "warm_start": True}
    original = wd.detect(edges := edges_among(labels, 1), **options)
    request.getfixturevalue("small_blocks")
    result = wd.detect(edges[::-1], client=processes, **options)
    np.testing.assert_allclose(*(r.to_sparse()[1].toarray() for r in (result, original)), atol=1e-4)


def test_a_checkpoint_serves_only_the_same_previous_result(tmp_path):
    edges = write(tmp_path / "e", edges_among(np.arange(600) % 4, 0))
    options = {"k": 4, "checkpoint": tmp_path / "kept", "warm_start": True}
    earlier = [wd.detect(edges, k=k) for k in (4, 3)]
    runs = [wd.detect(edges, previous=earlier[at], **options).run for at in (0, 0, 1)]
    assert [run["resumed"] for run in runs] == [[], ["load", "fit"], ["load"]]


def test_from_a_stored_result_of_format_1():
    stored = Path(__file__).parents[1] / "stored" / "result-1"
    result = wd.detect(pd.DataFrame(TWO_TRIANGLES), k=2, previous=stored, warm_start=True)
    assert result.to_pandas()["community"].equals(wd.load(stored).to_pandas()["community"])
    assert (result.run["format_version"], result.run["start"]) == (3, "previous")


def test_a_previous_result_that_does_not_fit():
    edges = edges_among(np.arange(600) % 4, 0)
    first = wd.detect(edges)
    grown = pd.concat([edges + 600 * at for at in range(6)])
    result = wd.detect(grown, previous=first, warm_start=True)
    assert "only 600 of this graph's 3,600 nodes" in result.warnings[-1]
    assert (result.k, result.run["previous"]["warm_start"]) == (24, False)
    opposed = wd.detect(pd.DataFrame(planted(nodes=600, k=3, between=12)[0]))
    for options, message in [
        ({"previous": first, "directed": True}, "of another kind: its graph was undirected"),
        ({"previous": opposed}, "of another kind: disassortative"),
        ({"previous": first, "method": "scd"}, "scd cannot begin"),
        ({}, "needs `previous`"),
        ({"previous": first.to_pandas()}, "previous is a DataFrame"),
    ]:
        with pytest.raises(wd.InputError, match=message):
            wd.detect(edges, warm_start=True, **options)


def test_the_first_night_runs_cold_and_a_killed_one_leaves_it_untouched(tmp_path):
    edges, out = write(tmp_path / "e", planted(nodes=30_000)[0]), tmp_path / "out"
    command = ["detect", str(edges), "--out", str(out), "--overwrite", "--warm-start", "--previous"]
    assert main([*command, ""]) == 0
    assert json.loads((out / "run.json").read_text())["previous"] is None
    shutil.copytree(out, tmp_path / "copy")
    write(edges, {name: column[100:] for name, column in planted(nodes=30_000)[0].items()})
    with wdcmm(*command, out) as job:
        until(lambda: "Following" in job.stderr.readline())
        job.kill()
    for path in (path for path in (tmp_path / "copy").rglob("*") if path.is_file()):
        assert (out / path.relative_to(tmp_path / "copy")).read_bytes() == path.read_bytes()


def test_one_odd_id_in_a_text_file_comes_and_goes(tmp_path):
    text = edges_among(np.arange(600) % 4, 0).to_csv(index=False)
    result, changes = "", []
    for night, extra in enumerate(["", "guest,5\n007,5\n", ""]):
        (file := tmp_path / f"{night}.csv").write_text(text + extra)
        result = wd.detect(file, k=4, previous=result, warm_start=True)
        changes.append(result.run["previous"])
    counts = [[each[f"{n}_nodes"] for n in ("shared", "new", "lost")] for each in changes[1:]]
    assert counts == [[600, 2, 0], [600, 0, 2]]
    assert [each["moved_nodes"] for each in changes[1:]] == [0, 0]


def test_a_hundred_directed_splits_in_one_night():
    labels = np.arange(40_000) % 200
    first = wd.detect(edges_among(labels, 0), k="many", directed=True)
    labels = np.where((labels < 100) & (np.arange(40_000) >= 20_000), labels + 200, labels)
    options = {"k": "many", "directed": True, "previous": first, "warm_start": True}
    assert len(wd.detect(edges_among(labels, 1), **options).run["previous"]["split"]) == 100


def test_the_same_edges_leave_mixed_nodes_where_they_were(tmp_path):
    edges, _ = wd.generate(tmp_path, nodes=5000, k="many")
    first = wd.detect(edges, k="many")
    assert next(scale for scale in first.run["scales"] if scale["chosen"])["resolution"] is None
    again = wd.detect(edges, k="many", previous=first, warm_start=True)
    assert again.run["previous"]["moved_nodes"] < 25


def test_communities_that_no_longer_fit_are_doubted():
    first = wd.detect(edges_among(np.arange(2000) % 40, 0))
    noise = pd.DataFrame(
        np.random.default_rng(0).integers(2000, size=(9000, 2)), columns=["u", "v"]
    )
    edges = pd.concat(
        [edges_among(np.arange(2000) % 40, 0)[::9].set_axis(["u", "v"], axis=1), noise]
    )
    result = wd.detect(edges, previous=first, warm_start=True)
    assert "Run once without --warm-start" in result.warnings[0]


@pytest.mark.parametrize("kind", ["bipartite", "directed"])
def test_modularity_reads_the_edges_with_the_sides_of_the_result(tmp_path, kind):
    edges = edges_among(np.arange(600) % 4, 0, np.arange(200) // 50)
    result = wd.detect(edges, k=4, out=tmp_path, **{kind: True})
    for given in (result, tmp_path):
        assert wd.modularity(edges, given) == pytest.approx(result.modularity)
    with wd.read_graph(edges, bipartite=False) as graph, pytest.raises(wd.InputError, match=kind):
        wd.modularity(graph, result)


@pytest.mark.parametrize(
    ("before", "now", "k"),
    [
        ({"k": "many"}, {"k": 4}, 4),
        ({"k": 50}, {"k": "many"}, None),
        ({"k": 4, "method": "scd"}, {}, 4),
    ],
)
def test_a_start_from_another_kind_of_result(before, now, k):
    edges = edges_among(np.arange(3000) % 100, 0)
    result = wd.detect(edges, previous=wd.detect(edges, **before), warm_start=True, **now)
    assert result.run["previous"]["warm_start"]
    assert result.k == k if k else result.block_matrix is None


def test_a_warm_start_with_no_k_keeps_many_communities(tmp_path, capsys):
    options = ["--previous", str(tmp_path / "first"), "--warm-start"]
    edges = write(tmp_path / "e", edges_among(np.arange(3000) % 100, 0))
    wd.detect(edges, k="many", out=tmp_path / "first")
    assert main(["detect", str(edges), "--out", str(tmp_path / "second"), *options]) == 0
    assert (wd.load(tmp_path / "second").k, wd.load(tmp_path / "second").warnings) == (100, [])
    assert "Matching the communities with the previous ones" in capsys.readouterr().err


def distance(one, other):
    return abs(one.to_sparse()[1] - other.to_sparse()[1]).sum() / one.run["nodes"]


@pytest.mark.parametrize("k", ["auto", 3, 12, "many"])
@pytest.mark.parametrize("recipe", [{"k": 5, "negative": 0.2}, {"k": "many", "most": 3}], ids=str)
@pytest.mark.sampled
def test_the_same_edges_give_the_same_shares_and_model(tmp_path, k, recipe):
    edges, _ = wd.generate(nodes=3000, **recipe)
    cold = wd.detect(edges, k=k, out=tmp_path)
    warm = wd.detect(edges[::-1], k=k, previous=tmp_path, warm_start=True)
    assert distance(cold, warm) < 1e-5
    assert warm.modularity == pytest.approx(cold.modularity, abs=1e-4)
    np.testing.assert_allclose(warm.communities["volume"], cold.communities["volume"], 1e-4)


@pytest.mark.parametrize("k", [4, "many"])
def test_a_few_new_edges_change_the_shares_little_and_bend_none(k):
    edges, _ = wd.generate(nodes=6000, k=k)
    cold = wd.detect(edges, k=k)
    added = edges[:20].assign(target=edges["target"].to_numpy()[::-1][:20])
    warm = wd.detect(pd.concat([edges, added]), k=k, previous=cold, warm_start=True)
    assert warm.run["model"]["graph"] != cold.run["model"]["graph"]
    assert distance(cold, warm) < 0.02
    tied = [
        np.count_nonzero(np.ptp(np.sort(each.to_sparse()[1].toarray())[:, -2:], axis=1) < 0.0025)
        for each in (cold, warm)
    ]
    assert tied[1] <= tied[0] + 10 < 100
