import glob
import hashlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import planted, write
from wdcmm_dask.cli import main

STORED = Path(__file__).parents[1] / "stored"
FEW, MANY = {"nodes": 4000, "k": 6, "degree": 15}, {"nodes": 4000, "k": "many"}
KINDS = {
    "few": (FEW, {}),
    "signed": (FEW | {"degree": 30, "negative": 0.3}, {}),
    "opposed": (FEW | {"k": 3, "degree": 40, "between": 12}, {}),
    "scd": (FEW | {"degree": 40}, {"method": "scd"}),
    "many": (MANY | {"degree": 14, "stray": 0.3}, {}),
    "levels": (MANY | {"levels": 2}, {"levels": True}),
    "shop": (FEW | {"bipartite": True}, {"bipartite": True}),
    "directed many": (MANY | {"directed": True}, {"directed": True}),
}


def held_out(recipe, **options):
    edges, truth = wd.generate(**recipe)
    is_new = (edges["source"] % 20 == 3) | (edges["target"] % 20 == 3)
    return wd.detect(edges[~is_new], k=recipe["k"], **options), edges[is_new], truth


def judged(rows, own, truth):
    """Whether `community` is a true one, and the F1 of `communities`, by the commonest pairs."""
    if "shares" in truth:
        truth = truth.assign(communities=[np.flatnonzero(each) for each in truth["shares"]])
    keys = [name for name in ("node", "side") if name in truth]
    truth = truth[keys].assign(true=[list(each) for each in truth["communities"]])
    pairs = own.merge(truth).explode("true")
    names = pairs.groupby("community")["true"].agg(lambda true: true.mode()[0]).to_dict()
    rows = rows.merge(truth)
    found = [[names.get(c) for c in each] for each in rows["communities"]]
    both = list(zip(found, rows["true"], strict=True))
    return rows.assign(
        right=[bool(mine) and mine[0] in true for mine, true in both],
        f1=[2 * len(set(mine) & set(true)) / (len(mine) + len(true)) for mine, true in both],
    )


@pytest.mark.parametrize("kind", KINDS)
def test_new_nodes_are_placed_as_well_as_a_runs_own(kind):
    recipe, options = KINDS[kind]
    result, edges, truth = held_out(recipe, **options)
    own, placed = result.to_pandas(), result.assign(edges)
    assert list(placed) == [*own, "confidence"]
    assert placed.dtypes.iloc[:-1].equals(own.dtypes)
    assert set(placed["node"]) >= set(range(3, 400, 20))
    assert placed.merge(own, on=[name for name in ("node", "side") if name in own]).empty
    shares = placed["shares" if result.k <= 64 else "community_shares"]
    np.testing.assert_allclose(shares[placed["community"].notna()].map(np.sum), 1, atol=1e-5)
    new, old = (judged(rows, own, truth) for rows in (placed, own))
    # Only some 200 nodes are new.
    assert new["right"].mean() > old["right"].mean() - 0.03
    assert new["f1"].mean() > old["f1"].mean() - 0.03
    assert abs(new["confidence"].mean() - new["right"].mean()) < 0.06
    if kind == "levels":
        paths = {tuple(path) for path in own["path"]}
        assert {tuple(path) for path in placed["path"]} <= paths
        above = result.level(0).assign(edges)
        assert np.mean(above["community"] == placed["path"].list[0]) > 0.95


@pytest.fixture(scope="module", params=[4, "many"])
def cliques(request):
    edges = [(f"{c}{i}", f"{c}{j}") for c in "abcd" for i in range(9) for j in range(i)]
    edges += [("a0", "b0"), ("b1", "c0"), ("c1", "d0")]
    return wd.detect(pd.DataFrame(edges), k=request.param)


def test_evidence_travels_through_new_nodes_and_fades(cliques):
    chain = [("n0", "a2"), ("n0", "a3"), *((f"n{at}", f"n{at + 1}") for at in range(6))]
    crowd = [(f"m{i}", f"m{j}") for i in range(12) for j in range(i)]
    edges = pd.DataFrame([*chain, *crowd, ("m0", "b4"), ("x", "y")])
    placed, own = cliques.assign(edges).set_index("node"), cliques.to_pandas().set_index("node")
    along = placed.loc[[f"n{at}" for at in range(7)]]
    assert set(along["community"]) == {own["community"]["a2"]}
    assert along["confidence"].diff().max() < 0
    # Twelve that vouch for each other are no surer than their one tie to a known node.
    assert placed["confidence"]["m5"] < placed["confidence"]["m0"] < along["confidence"]["n0"]
    assert placed.loc[["x", "y"], ["community", "confidence"]].isna().all(axis=None)


@pytest.mark.sampled
def test_a_long_path_of_new_nodes_is_placed_whole(cliques, small_blocks, client_or_threads):
    paths = [(f"{end}-{at}", f"{end}-{at + 1}") for end in "ab" for at in range(5000)]
    edges = pd.DataFrame([*paths, ("a-0", "a2"), ("b-0", "b2"), ("x", "y")])
    placed = cliques.assign(edges, client=client_or_threads).set_index("node")
    own = cliques.to_pandas().set_index("node")["community"]
    expected = [own.get(f"{node[0]}2", -1) for node in placed.index]
    assert placed["community"].fillna(-1).tolist() == expected
    assert placed["confidence"]["a-5000"] == 0


def test_a_filter_of_the_run_drops_no_row_silently(tmp_path):
    edges = wd.generate(nodes=300, k=3, negative=0.1)[0]
    is_new = (edges["source"] == 7) | (edges["target"] == 7)
    old, new = edges[~is_new].assign(day=1), edges[is_new].assign(day=2)
    result = wd.detect(old, filter=["day=1", "weight>0"])
    partly = pd.concat([new[:3].assign(day=1, weight=1), new[3:]])
    partly.to_parquet(tmp_path / "partly", partition_cols="day", index=False)
    left_out = f"leaves out {(new['weight'][3:] > 0).sum()} rows"
    for given, effect in [
        (pd.concat([old, new]), "leaves no new node"),
        (partly, left_out),
        (tmp_path / "partly", left_out),
    ]:
        with pytest.raises(wd.InputError, match=f"'day=1' and 'weight>0', which {effect}"):
            result.assign(given)
        assert result.assign(given, filter="")["node"].tolist() == [7]
    expected = result.assign(new[new["weight"] > 0], filter="")
    hostile = pd.DataFrame({"source": [-1], "target": 5, "weight": -1.0})
    assert result.assign(pd.concat([new, hostile]).assign(day=1)).equals(expected)


def test_new_edges_have_weights_if_the_runs_had(cliques):
    ties = pd.DataFrame({"source": "n", "target": ["a2", "a3", "b2"], "weight": [1, 1, 99]})
    bare = ties.drop(columns="weight")
    assert cliques.assign(ties).equals(cliques.assign(bare))
    with wd.read_graph(ties) as graph, pytest.raises(wd.InputError, match="had no weights"):
        cliques.assign(graph)
    weighted = wd.detect(pd.DataFrame(planted(nodes=300)[0]))
    with pytest.raises(wd.InputError, match="had weights, and these have none"):
        weighted.assign(bare := pd.DataFrame([(-1, 5)]))
    assert weighted.assign(bare, unweighted=True)["node"].tolist() == [-1]


@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", pytest.param("SIGKILL", marks=pytest.mark.thorough)])
def test_a_stopped_command_leaves_no_drafts(name, tmp_path):
    edges = pd.DataFrame(planted(nodes=300)[0])
    wd.detect(edges, k=4, out=tmp_path / "r")
    write(tmp_path / "new", {"src": (new := np.arange(500_000)) + 300, "dst": new % 300})
    out = tmp_path / "placed"
    command = ["assign", f"{tmp_path}/r", f"{tmp_path}/new", "--unweighted", "--out", str(out)]
    with subprocess.Popen([sys.executable, "-m", "wdcmm_dask", *command]) as job:
        while not glob.glob(f"{out}/memberships/.*/{'[0-9a-f]' * 12}/*", include_hidden=True):
            assert job.poll() is None
        job.send_signal(getattr(signal, name))
    assert job.returncode
    assert bool(list(out.rglob(".*"))) == (name == "SIGKILL")
    assert main([*command, "--overwrite"]) == 0
    assert not list(out.rglob(".*"))
    assert len(pd.read_parquet(out / "memberships")) == len(new)


def test_edges_without_a_new_node_give_no_row(cliques):
    assert cliques.assign(pd.DataFrame([("a1", "b2")])).empty


@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        ("{:05}".format, "leading zeros, and those are plain numbers"),
        ("u{}".format, "text, and those are plain numbers"),
        (lambda node: node + 10**6, "Add the edges that tie these nodes to known ones"),
    ],
)
def test_edges_with_no_known_id_are_refused_with_the_likely_cause(spell, cause):
    edges = pd.DataFrame(planted(nodes=300)[0])
    with pytest.raises(wd.InputError, match=f"None of the .*{cause}"):
        wd.detect(edges).assign(edges[["src", "dst"]].map(spell)[:20], unweighted=True)


def test_swapped_sides_are_named():
    edges, _ = wd.generate(nodes=500, bipartite=True)
    edges = edges.assign(source="c" + edges["source"].astype(str))
    result = wd.detect(edges, bipartite=True)
    with pytest.raises(wd.InputError, match="Swap"):
        result.assign(edges, source="target", target="source")
    with pytest.raises(wd.InputError, match="another kind"):
        result.assign(edges, bipartite=False)


@pytest.mark.parametrize("kind", ["few", "many", "shop"])
def test_the_layout_and_the_unit_have_no_say(kind, processes, monkeypatch, request):
    recipe, options = KINDS[kind]
    result, edges, _ = held_out(recipe, **options)
    expected = result.assign(edges)
    first = expected[["node", "community"]][expected["node"] == 3]
    alone = result.assign(edges[(edges["source"] == 3) | (edges["target"] == 3)])
    assert alone[["node", "community"]].merge(first).equals(first.reset_index(drop=True))
    request.getfixturevalue("small_blocks")
    shuffled = edges.sample(frac=1, random_state=0)
    assert result.assign(shuffled, client=processes).equals(expected)
    request.getfixturevalue("out_of_core")
    assert result.assign(shuffled.assign(weight=8 * shuffled["weight"]), threads=2).equals(expected)
    with wd.read_graph(edges, client=processes, **options) as graph:
        assert result.assign(graph).equals(expected)


def test_heavy_weights_are_read_as_the_run_read_them(cliques):
    edges = pd.DataFrame(planted(nodes=600, mixed=0)[0])
    result = wd.detect(edges, k=4, transform="sign")
    own = result.to_pandas().groupby("community")["node"].agg(list)
    ties = [(-1, node, 1) for node in own[0][:5]] + [(-1, own[1][0], 1e6)]
    assert result.assign(pd.DataFrame(ties))["community"].tolist() == [0]


def digest(folder):
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def test_the_command_reads_as_the_run_did_and_harms_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    edges = pd.DataFrame(planted(nodes=400)[0]).set_axis(["payer", "payee", "sum"], axis=1)
    is_new = (edges["payer"] == 7) | (edges["payee"] == 7)
    edges[~is_new].assign(day=1).to_csv("old.csv", sep=";", index=False)
    write("new.parquet", edges[is_new].assign(day=2))
    columns = "--source payer --target payee --weight sum --separator ; --filter day=1"
    assert main(["detect", "old.csv", "--out", "r", *columns.split()]) == 0
    before, assign = digest("r"), ["assign", "r", "new.parquet", "--filter", ""]
    assert main([*assign[:3], "--out", "placed"]) == 2
    assert "As in the result's own run, --filter is ['day=1']" in capsys.readouterr().err
    assert main([*assign, "--out", "placed"]) == 0
    assert "Placed 1 of 1 new nodes" in capsys.readouterr().out
    for out in ("placed", "r"):
        assert main([*assign, "--out", out]) == 2
    assert main([*assign, "--out", "r", "--overwrite"]) == 2
    assert main([*assign, "--out", "placed", "--overwrite"]) == 0
    assert pd.read_parquet("placed/memberships")["node"].tolist() == [7]
    assert digest("r") == before


@pytest.mark.parametrize(
    "options", [[], ["--k", "many"], ["--method", "scd", "--k", "2:5"]], ids=str
)
def test_an_earlier_result_is_refused_with_a_command_that_works(options, tmp_path, capsys):
    edges, old = write(tmp_path / "it's edges", planted(nodes=300)[0]), tmp_path / "old"
    assert main(["detect", str(edges), "--out", str(old), "--duplicates", "max", *options]) == 0
    run = (old / "run.json").read_text()
    (old / "run.json").write_text(re.sub('"(lineages|model|checksum)"', r'"x\1"', run))
    assert main(["explain", str(old), str(edges), "--node", "7"]) == 2
    (command,) = re.findall("`wdcmm (.*)`", capsys.readouterr().err)
    assert main(shlex.split(command)) == 0
    assert main(["explain", f"{old}-upgraded", str(edges), "--node", "7"]) == 0
    was, now = (wd.load(each) for each in (old, f"{old}-upgraded"))
    assert now.run["options"] == was.run["options"]
    assert now.run["previous"]["moved_nodes"] <= 3


WITHOUT_A_MODEL = [at for at in sorted(STORED.rglob("run.json")) if '"model"' not in at.read_text()]


@pytest.mark.parametrize("folder", WITHOUT_A_MODEL, ids=lambda at: at.parent.name)
def test_every_stored_format_names_its_upgrade(folder, tmp_path):
    result = wd.load(shutil.copytree(folder.parent, tmp_path / "old"))
    for ask in (
        result.assign,
        lambda edges: result.explain(0, edges),
        lambda _: wd.history(result),
    ):
        with pytest.raises(wd.InputError, match=r"`wdcmm detect .* --previous"):
            ask("edges.csv")
