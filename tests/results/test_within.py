import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import planted_many
from wdcmm_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::wdcmm_dask.ResultWarning")


@pytest.fixture(scope="module")
def edges():
    found = planted_many(nodes=1200, sizes=(30, 60), negative=0.05)[0]
    return found.assign(weight=found["weight"] * np.random.default_rng(0).uniform(1, 2, len(found)))


def members(result, communities, **keys):
    table = result.to_pandas().explode("communities")
    is_own = np.all([table[key] == keys[key] for key in keys if key in table], axis=0)
    return table["node"][table["communities"].isin(communities) & is_own]


def check_equal(found, expected):
    pd.testing.assert_frame_equal(found.to_pandas(), expected.to_pandas())
    assert (found.modularity, found.run["edges"]) == (expected.modularity, expected.run["edges"])


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["frame", "parquet", "csv"])
@pytest.mark.parametrize("ids", [int, np.int32, "{:05}".format, "Zoë {}".format])
@pytest.mark.parametrize("sides", [{}, {"bipartite": True}, {"directed": True}], ids=str)
def test_it_equals_a_run_on_edges_filtered_by_hand(
    edges, form, ids, sides, tmp_path, client_or_threads, small_blocks
):
    edges = edges.assign(source=edges["source"].map(ids), target=edges["target"].map(ids))
    given = edges if form == "frame" else tmp_path / f"edges.{form}"
    if form != "frame":
        getattr(edges, f"to_{form}")(given, index=False)
    whole = wd.detect(given, k=4, out=tmp_path / "whole", **sides)
    kept = np.all(
        [edges[end].isin(members(whole, [1, 2], side=end)) for end in ("source", "target")], axis=0
    )
    found = wd.detect(given, within=tmp_path / "whole", community=[2, 1], client=client_or_threads)
    expected = wd.detect(edges[kept], **sides)
    assert found.k == expected.k > 2
    assert found.to_pandas()["node"].tolist() == expected.to_pandas()["node"].tolist()
    assert found.to_pandas()["communities"].equals(expected.to_pandas()["communities"])
    assert found.run["within"] == {
        "result": str(tmp_path / "whole"),
        "communities": [1, 2],
        "lineages": whole.communities["lineage"][[1, 2]].tolist(),
        "members": int(whole.to_pandas()["communities"].map(lambda c: bool({1, 2} & {*c})).sum()),
    }


def test_each_target_keeps_only_its_own_members(edges):
    rows = edges[edges["weight"] > 0].assign(other=lambda own: np.roll(own["target"], 1))
    options = {"source": "source", "target": ["target", "other"], "weight": "weight"}
    whole = wd.detect(rows, k=3, layer_weight={"target": 1, "other": 1}, **options)
    kept = rows[rows["source"].isin(members(whole, [0], kind="source"))]
    for name in options["target"]:
        kept[name] = (
            kept[name].where(kept[name].isin(members(whole, [0], kind=name))).astype("Int64")
        )
    kept = kept.dropna(subset=options["target"], how="all")
    check_equal(wd.detect(rows, within=whole, community=0), wd.detect(kept, **options))


def test_a_member_is_found_in_any_unicode_spelling(edges):
    named = edges.assign(**{end: edges[end].map("Zoë {}".format) for end in ("source", "target")})
    whole = wd.detect(named, k=4)
    mixed = named.assign(source=named["source"].map(lambda id: unicodedata.normalize("NFD", id)))
    check_equal(*(wd.detect(each, within=whole, community=0) for each in (mixed, named)))


def test_a_level_can_be_opened_and_a_checkpoint_knows_the_community(edges, tmp_path):
    edges.to_parquet(file := tmp_path / "edges.parquet")
    top = wd.detect(file, levels=True).level(0)
    for community in (0, 1, 0):
        inside = members(top, [community])
        expected = wd.detect(edges[edges["source"].isin(inside) & edges["target"].isin(inside)])
        found = wd.detect(file, within=top, community=community, checkpoint=tmp_path / "kept")
        check_equal(found, expected)
    assert found.run["resumed"]


def test_the_command_reads_as_the_run_did_and_says_where_the_nodes_came_from(
    edges, tmp_path, capsys
):
    renamed = edges.set_axis(["a", "b", "c"], axis=1).assign(day=np.arange(len(edges)) % 9)
    renamed.to_parquet(file := str(tmp_path / "edges.parquet"))
    options = {"source": "a", "target": "b", "weight": "c", "filter": "day>0"}
    whole = wd.detect(file, k=4, out=(folder := str(tmp_path / "whole")), **options)
    command = ["detect", file, "--within", folder, "--community", "3"]
    assert main([*command, "--out", str(tmp_path / "part")]) == 0
    assert f"Within community 3 of {folder}" in capsys.readouterr().out
    assert "Within community 3" in (tmp_path / "part/report.html").read_text()
    inside = members(whole, [3])
    expected = wd.detect(renamed[renamed["a"].isin(inside) & renamed["b"].isin(inside)], **options)
    check_equal(wd.load(tmp_path / "part"), expected)
    with warnings.catch_warnings(action="error"):
        assert len(wd.load(tmp_path / "part").explain(expected.communities["corner"][0], file))
    assert main([*command, "--out", folder, "--overwrite"]) == 2
    assert "which --within reads" in capsys.readouterr().err
    assert wd.load(folder).k == 4


def test_faults_are_refused(edges):
    part = wd.detect(edges, within=(whole := wd.detect(edges, k=4)), community=0)
    for given, options, message in [
        (edges, {"within": whole}, "Give both"),
        (edges, {"community": 1}, "Give both"),
        (edges, {"previous": part, "warm_start": True}, "Give the same `within`"),
        (edges, {"within": whole, "community": 4}, "from 0 to 3"),
        (edges, {"within": whole, "community": 0, "directed": True}, "of another kind"),
        (edges + 5000, {"within": whole, "community": 0}, "No row .* joins two of the"),
        (wd.read_graph(edges), {"within": whole, "community": 0}, "already read"),
    ]:
        with pytest.raises(wd.InputError, match=message):
            wd.detect(given, **options)


@pytest.mark.parametrize("sides", [{}, {"bipartite": True}, {"directed": True}], ids=str)
def test_the_members_keep_their_names(edges, sides):
    keys = ["node", "side"] if sides else ["node"]
    names = wd.detect(edges, k=4, **sides).to_pandas()[keys][1:]
    names["name"] = [f"user {row}" for row in range(len(names))]
    whole = wd.detect(edges, k=4, nodes=names, label="name", **sides)
    part = wd.detect(edges, within=whole, community=[0, 1]).to_pandas()
    assert part["label"].equals(part[keys].merge(whole.to_pandas())["label"])
