import json

import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import double_sum_modularity, planted_many
from wdcmm_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::wdcmm_dask.ResultWarning")


def groups(seed=0, nodes=600, sizes=(50, 70), **recipe):
    """Edges, and each node's community as its label."""
    edges, truth = planted_many(seed, nodes=nodes, sizes=sizes, mixed=0, **recipe)
    labels = truth["communities"].map(lambda own: own[0])
    return edges, truth.assign(label=labels)[["node", "label"]]


def check_labels_hold(result, seeds):
    found = seeds.merge(result.to_pandas()[["node", "community", "communities"]])
    named = result.communities["seed_label"]
    assert named[found["community"]].tolist() == found["label"].astype(str).tolist()
    assert sorted(named.dropna()) == sorted(set(found["label"].astype(str)))
    assert [own[0] for own in found["communities"]] == found["community"].tolist()


@pytest.mark.sampled
@pytest.mark.parametrize("labels", [1, 3, 40])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": "many"},
        {"levels": True},
        {"k": "few"},
        {"k": 40},
        {"k": "2:40"},
        {"directed": True},
    ],
    ids=str,
)
def test_even_random_labels_hold_and_also_after_a_warm_start(labels, options, small_blocks):
    edges, truth = groups(labels, negative=0.05)
    # One seed has only an enemy, and two lie in a component of their own.
    edges = pd.concat([edges, pd.DataFrame([(900, 1, -1), (901, 902, 1)], columns=edges.columns)])
    rng = np.random.default_rng(labels)
    nodes = [*rng.choice(truth["node"], 77, replace=False), 900, 901, 902]
    seeds = pd.DataFrame({"node": nodes, "label": np.arange(80) % labels})
    cold = wd.detect(edges, seeds=seeds, **options)
    check_labels_hold(cold, seeds)
    assert cold.k == 40 or options.get("k") != 40
    later = edges[rng.random(len(edges)) < 0.95]
    check_labels_hold(wd.detect(later, seeds=seeds, previous=cold, warm_start=True), seeds)


@pytest.mark.parametrize("k", ["auto", "many"])
def test_labels_join_and_divide_communities_and_leave_the_others_alone(k):
    edges, truth = groups()
    plain = wd.detect(edges, k=k)
    assert plain.k == truth["label"].nunique()
    # Two communities get one label.
    seeds = truth[truth["label"] < 2].groupby("label").head(3).assign(label="both")
    joined = wd.detect(edges, k=k, seeds=seeds)
    found = truth.merge(joined.to_pandas())
    assert joined.k == plain.k - 1
    expected = pd.crosstab(found["label"].clip(lower=1), found["community"])
    assert expected.max(axis=1).sum() >= 0.99 * len(found)

    cover, dense = joined.to_sets(), np.zeros((len(found), len(found)))
    np.add.at(dense, (edges["source"], edges["target"]), edges["weight"])
    np.fill_diagonal(dense, 0)
    assert joined.modularity == pytest.approx(
        double_sum_modularity(dense + dense.T, cover), abs=1e-5
    )


def test_seeds_choose_among_the_divisions_that_a_given_k_allows():
    edges, truth = groups(nodes=400, sizes=(100, 100))
    for partner in (1, 2, 3):
        wanted = truth.assign(label=truth["label"].isin([0, partner]).map({True: "a", False: "b"}))
        seeds = wanted.groupby(truth["label"]).head(5)
        result = wd.detect(edges, k=2, seeds=seeds)
        named = result.communities["seed_label"][result.to_pandas()["community"]].to_numpy()
        assert (named == wanted.sort_values("node")["label"].to_numpy()).mean() > 0.95


@pytest.mark.parametrize("k", ["auto", "many"])
def test_seeds_that_agree_change_nothing_and_one_stray_seed_moves_alone(k):
    edges, truth = groups()
    plain, seeds = (
        wd.detect(edges, k=k).to_pandas(),
        truth[truth["label"] < 2].groupby("label").head(10),
    )
    pd.testing.assert_frame_equal(wd.detect(edges, k=k, seeds=seeds).to_pandas(), plain)
    stray = truth[truth["label"] == 5].head(1).assign(label=0)
    result = wd.detect(edges, k=k, seeds=(seeds := pd.concat([seeds, stray])))
    check_labels_hold(result, seeds)
    table = pd.crosstab(plain["community"], result.to_pandas()["community"])
    assert table.max(axis=1).sum() == len(plain) - 1


@pytest.mark.parametrize("k", ["auto", "many"])
def test_the_result_is_the_same_on_a_cluster_and_from_a_checkpoint(
    k, tmp_path, processes, small_blocks, large_cluster
):
    edges, truth = groups()
    seeds = truth.sample(60, random_state=0).assign(label=lambda own: own["node"] % 20)
    edges.to_parquet(file := tmp_path / "edges.parquet")
    options = {"k": k, "client": processes, "checkpoint": tmp_path / "kept"}
    expected = wd.detect(edges, k=k, seeds=dict(seeds.to_numpy().tolist()))
    for resumed in (False, True):
        found = wd.detect(file, seeds=seeds[::-1], **options)
        assert ("fit" in found.run["resumed"]) == resumed
        assert found.to_pandas()["community"].equals(expected.to_pandas()["community"])
        assert found.communities["seed_label"].equals(expected.communities["seed_label"])
    check_labels_hold(wd.detect(file, seeds=seeds[:9], **options), seeds[:9])


def test_communities_far_from_the_seeds_stay_as_they_are(graphs):
    edges = graphs / "truth/ppi-collins.parquet"
    plain = wd.detect(edges, k="many")
    before, seeds = plain.to_pandas(), [plain.communities["corner"][at] for at in (20, 21)]
    after = wd.detect(edges, k="many", seeds=seeds).to_pandas()
    assert pd.crosstab(before["community"], after["community"]).max(axis=1).sum() == len(before)


def test_seeds_name_opposed_groups_and_cannot_divide_them():
    edges, truth = wd.generate(nodes=300, k=2, between=30, mixed=0)
    nodes = truth.assign(label=truth["shares"].map(np.argmax)).groupby("label").head(2)
    result = wd.detect(edges, seeds=nodes[["node", "label"]])
    check_labels_hold(result, nodes[["node", "label"]])
    assert (result.structure, result.k) == ("disassortative", 2)
    with pytest.raises(wd.InputError, match="not join or divide"):
        wd.detect(edges, seeds={node: node for node in nodes["node"]})


def test_a_window_without_the_seeds_has_no_label():
    edges, _ = groups()
    days = [
        edges.assign(day="2026-01-01"),
        edges[(edges != 7).all(axis=1)].assign(day="2026-01-02"),
    ]
    first, second = wd.detect_windows(pd.concat(days), time="day", window="1d", seeds=[7]).values()
    assert [each.communities["seed_label"].count() for each in (first, second)] == [1, 0]
    assert "lacks 1 of the 1 seeds" in second.warnings[0]


def test_the_command_counts_and_names_unknown_seeds(tmp_path, capsys):
    edges, _ = groups()
    edges.to_csv(tmp_path / "edges.csv", index=False)
    (tmp_path / "seeds.csv").write_text("Label;Node\nring;1\nring;2\n;3\nring;nobody\nring;1\n")
    command = ["detect", tmp_path / "edges.csv", "--seeds", tmp_path / "seeds.csv"]
    assert main([*map(str, command), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr()
    assert "lacks 1 of the 3 seeds: 'nobody'" in printed.err
    assert "Label: ring" in printed.out
    record = json.loads((tmp_path / "out/run.json").read_text())["seeds"]
    assert (record["nodes"], record["labels"], record["missing_ids"]) == (2, 1, ["nobody"])
    later = wd.detect(edges[9:], previous=tmp_path / "out", warm_start=True)
    assert "labels no longer hold" in later.warnings[-1]


@pytest.mark.parametrize(
    ("seeds", "options", "message"),
    [
        (["x", "y"], {}, "none of the seeds.*These ids are text, and those are plain numbers"),
        (pd.DataFrame({"node": [1, 1], "label": [4, 5]}), {}, "seed '1' has two labels"),
        ({1: "a", 2: "b", 3: "c"}, {"k": 2}, "3 labels.*at most 2"),
        ({1: None}, {}, "no row .* has a node and a label"),
        ([1], {"method": "scd"}, "cannot keep to method='scd'"),
        ([1], {"max_size": 9}, "cannot keep to `max_size`"),
        ([1], {"bipartite": True}, "a source and also a target. Add a column 'side'"),
    ],
)
def test_faulty_seeds_are_refused(seeds, options, message, tmp_path):
    with pytest.raises(wd.InputError, match=message):
        wd.detect(groups()[0], seeds=seeds, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
