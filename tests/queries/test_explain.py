import json
import warnings

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import wdcmm_dask as wd
from tests.helpers import write
from wdcmm_dask.cli import main


def by_hand(edges, memberships, node, sides):
    """{(side, community): the row}, from pandas alone."""
    expected = {}
    ends = [("source", "target"), ("target", "source")]
    turned = [edges.rename(columns={a: "one", b: "node"}).assign(role=a, side=b) for a, b in ends]
    ties = pd.concat(turned) if sides else pd.concat(turned).assign(role="source", side="source")
    ties = ties.groupby(["one", "role", "node", "side"], as_index=False)["weight"].sum()
    memberships = memberships if sides else memberships.assign(side="source")
    own = ties[(ties["one"] == node) & (ties["weight"] != 0)].merge(memberships)
    for (role, community), rows in own.groupby(["role", "community"]):
        heaviest = rows.assign(size=-rows["weight"].abs()).sort_values(["size", "node"])
        expected[role, community] = {
            "positive_weight": pytest.approx(rows["weight"].clip(lower=0).sum(), rel=1e-6),
            "negative_weight": pytest.approx(-rows["weight"].clip(upper=0).sum(), rel=1e-6),
            "neighbours": heaviest["node"][:5].tolist(),
            "ties": len(rows),
        }
    return expected


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["frame", "parquet", "csv", "graph"])
@pytest.mark.parametrize("sides", [None, "directed", "bipartite"])
@pytest.mark.parametrize("k", [4, "many"])
@pytest.mark.parametrize("ids", [int, "{:04}".format])
def test_it_equals_a_sum_over_the_edges(form, sides, k, ids, tmp_path, small_blocks, processes):
    options = {sides: True} if sides else {}
    edges, _ = wd.generate(nodes=600, k=4, negative=0.2, **options)
    edges = pd.concat([edges, edges[::3]])
    edges["weight"] *= np.random.default_rng(0).integers(1, 50, len(edges)) / 4
    edges[["source", "target"]] = edges[["source", "target"]].map(ids)
    result, given = wd.detect(edges, k=k, **options), edges
    if form == "graph":
        given = wd.read_graph(edges, client=processes, **options)
    elif form != "frame":
        getattr(edges, f"to_{form}")(given := tmp_path / "e", index=False)
    rows = result.explain(ids(7), given).to_dict("records")
    expected = by_hand(edges, result.to_pandas(), ids(7), sides)
    found = {(row.get("side", "source"), row["community"]): row for row in rows}
    assert set(found) == set(expected)
    for key, row in expected.items():
        assert {name: found[key][name] for name in row} == row
    ids_, shares = result.to_sparse()
    own = shares[[np.flatnonzero(ids_ == ids(7))[0]]].toarray()[0]
    first = [row for row in rows if row.get("side", "source") == "source"]
    assert [row["share"] for row in first] == pytest.approx(
        [own[r["community"]] for r in first], abs=1e-5
    )
    volumes = result.communities["target_volume" if sides else "volume"]
    chance = sum(row["positive_weight"] for row in first) * volumes / volumes.sum()
    assert [row["expected_weight"] for row in first] == pytest.approx(
        [chance[row["community"]] for row in first], rel=1e-5
    )


def test_row_groups_that_cannot_hold_the_node_are_not_read(tmp_path):
    edges, _ = wd.generate(nodes=600, k=3)
    far = pd.DataFrame({"source": np.arange(400_000) + 1000, "target": 999, "weight": 1.0})
    file = write(
        tmp_path / "e", pd.concat([far, edges], ignore_index=True), row_group_size=len(far)
    )
    result = wd.detect(edges)
    with open(file, "r+b") as stream:
        stream.seek(pq.read_metadata(file).row_group(0).column(0).data_page_offset)
        stream.write(bytes(100))
    assert result.explain(7, file).equals(result.explain(7, edges))
    with pytest.raises(wd.InputError, match="Cannot read"):
        wd.read_graph(file)


def test_the_note_and_the_json(tmp_path, capsys):
    edges, _ = wd.generate(nodes=600, k=3, negative=0.1)
    edges[["source", "target"]] = edges[["source", "target"]].map("\x1b[2J{}".format)
    result = wd.detect(write(tmp_path / "e", edges), out=tmp_path / "r", confidence=True)
    stranger = pd.DataFrame({"source": ["\x1b[2J7"], "target": ["new"], "weight": [2.0]})
    write(tmp_path / "e", pd.concat([edges, stranger]))
    command = ["explain", f"{tmp_path}/r", f"{tmp_path}/e", "--node"]
    assert main([*command, "\x1b[2J7", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [row["neighbours"] for row in rows if row["community"] is None] == [["new"]]
    assert main([*command, "\x1b[2J7"]) == 0
    note = " ".join((printed := capsys.readouterr().out).split())
    own = result.to_pandas().set_index("node").loc["\x1b[2J7"]
    inside = next(row for row in rows if row["community"] == own["community"])
    assert f"has {inside['ties']} of its {sum(row['ties'] for row in rows)} ties" in note
    assert f"The confidence is {own['confidence']:.2f}" in note
    assert "\x1b" not in printed
    assert main([*command, "\x1b[2J7", "--filter", "weight>0"]) == 0
    assert capsys.readouterr().out.endswith("/e, where weight>0\n")
    assert main(["explain", f"{tmp_path}/e", f"{tmp_path}/r", "--node", "7"]) == 2
    assert "is a file, and a result is a folder" in capsys.readouterr().err
    assert main([*command, "nobody"]) == 2
    assert "no node 'nobody'" in capsys.readouterr().err
    for extra, complaint in ("--node", "takes one value"), ("--out", "explain does not take --out"):
        with pytest.raises(SystemExit, match="2"):
            main([*command, "7", extra, "8"])
        assert complaint in capsys.readouterr().err


def test_other_edges_and_other_ids_are_refused():
    edges, _ = wd.generate(nodes=300, k=3)
    result = wd.detect(edges)
    assert result.explain("7", edges).equals(result.explain(np.int32(7), edges))
    with pytest.raises(wd.InputError, match="no edge of the node '7'"):
        result.explain(7, edges[(edges["source"] != 7) & (edges["target"] != 7)])
    for unknown in ("007", 7.5, 10**30, b"7", None):
        with pytest.raises(wd.InputError, match="has no node"):
            result.explain(unknown, edges)


def test_edges_that_are_not_the_runs_are_pointed_out(tmp_path, capsys):
    edges, other = (wd.generate(nodes=300, k=3, seed=seed)[0] for seed in (0, 1))
    result = wd.detect(write(tmp_path / "e", edges), out=tmp_path / "r")
    with warnings.catch_warnings():
        warnings.simplefilter("error", wd.ResultWarning)
        for same in (tmp_path / "e", write(tmp_path / "copy", edges[::-1]), edges):
            result.explain(7, same)
    with wd.read_graph(other) as graph:
        for given in (other, graph, edges[:-1], write(tmp_path / "e", other)):
            with pytest.warns(wd.ResultWarning, match="not the run's graph"):
                result.explain(7, given)
    assert main(["explain", f"{tmp_path}/r", f"{tmp_path}/e", "--node", "7", "--quiet"]) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("These edges are not the run's graph")
    assert "not the run's graph" in printed.err


def test_a_fault_in_other_rows_does_not_stop_the_explanation(client_or_threads):
    result = wd.detect(edges := wd.generate(nodes=300, k=3)[0])
    faulty = pd.concat([edges, pd.DataFrame({"source": [1], "target": 2, "weight": np.inf})])
    with pytest.warns(wd.ResultWarning, match="cannot be read as a whole"):
        assert result.explain(7, faulty, client=client_or_threads).equals(result.explain(7, edges))


@pytest.mark.thorough
def test_a_large_input_is_known_by_its_files(tmp_path):
    edges = wd.generate(nodes=300, k=3)[0]
    edges = edges.iloc[np.arange(11_000_000) % len(edges)].reset_index(drop=True)
    result = wd.detect(write(tmp_path / "e", edges), k=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", wd.ResultWarning)
        result.explain(7, tmp_path / "e")
    with pytest.warns(wd.ResultWarning, match="may not be the run's"):
        result.explain(7, write(tmp_path / "e", edges[1:]))


def test_binary_ids_are_given_in_hexadecimal(tmp_path, capsys):
    edges, _ = wd.generate(nodes=200, k=2)
    edges[["source", "target"]] = edges[["source", "target"]].map(lambda n: bytes([255, n]))
    wd.detect(write(tmp_path / "e", edges), out=tmp_path / "r")
    assert main(["explain", f"{tmp_path}/r", f"{tmp_path}/e", "--node", "ff07", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["neighbours"][0].startswith("ff")
