"""A result that has its nodes' names gives them in its answers."""

import networkx as nx
import pandas as pd
import pytest

import wdcmm_dask as wd
from wdcmm_dask.cli import main
from wdcmm_dask.results.integrity import ChecksummedFile

EDGES = nx.to_pandas_edgelist(nx.ring_of_cliques(4, 8))
NAMES = pd.DataFrame({"node": range(1, 32), "name": [f"user {node}" for node in range(1, 32)]})


@pytest.fixture(scope="module", params=[4, "many"])
def folder(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("named")
    wd.detect(EDGES, k=request.param, nodes=NAMES, label="name", out=out)
    return out


def test_expand_names_the_nodes_that_it_ranks(folder):
    ranked = wd.load(folder).expand([2, 3], EDGES, top=6).set_index("node")
    expected = {0: "none"} | {node: f"user {node}" for node in (1, 4, 5, 6, 7)}
    assert ranked["node_label"].fillna("none").to_dict() == expected


def test_explain_names_the_neighbours(folder, tmp_path, capsys):
    (row,) = wd.load(folder).explain(2, EDGES).to_dict("records")
    assert row["neighbours"] == [0, 1, 3, 4, 5]
    assert row["neighbour_labels"] == [None, "user 1", "user 3", "user 4", "user 5"]
    EDGES.to_csv(file := tmp_path / "edges.csv", index=False)
    assert main(["explain", str(folder), str(file), "--node", "2"]) == 0
    assert "0, user 1, user 3" in capsys.readouterr().out


def test_expand_reads_the_memberships_once(folder, monkeypatch):
    result, fetch, fetched = wd.load(folder), ChecksummedFile.fetch, []
    monkeypatch.setattr(
        ChecksummedFile, "fetch", lambda file, *span: fetched.append(file) or fetch(file, *span)
    )
    result.expand([2, 3], EDGES)
    assert len(fetched) == len(result.run["parts"])
