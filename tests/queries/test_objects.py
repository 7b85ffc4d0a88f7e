"""`set_node_attributes`, which writes into the caller's own graph."""

import copy

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd

GRAPH = nx.ring_of_cliques(4, 10)


@pytest.fixture(scope="module")
def few():
    return wd.detect(GRAPH, k=4, confidence=True)


@pytest.fixture(scope="module")
def many():
    return wd.detect(GRAPH.subgraph(range(30)), k="many")


def new_cells():
    return anndata.AnnData(obs=pd.DataFrame({"mine": 1}, list(map(str, GRAPH))))


@pytest.mark.parametrize("name", ["community", "communities", "shares", "confidence"])
def test_a_networkx_attribute_of_the_users_is_kept(few, name):
    (graph := GRAPH.copy()).nodes[39][name] = "mine"
    before = copy.deepcopy(graph)
    with pytest.raises(wd.InputError, match=f"its own under '{name}'.*overwrite=True"):
        few.set_node_attributes(graph)
    assert nx.utils.graphs_equal(graph, before)
    few.set_node_attributes(graph, overwrite=True)
    assert graph.nodes[39][name] == few.to_pandas()[name][39]


@pytest.mark.parametrize("kind", ["networkx", "anndata"])
def test_a_part_does_not_replace_the_whole(few, kind):
    names = GRAPH.copy()
    cells = anndata.AnnData(obsp={"connectivities": nx.to_scipy_sparse_array(GRAPH)})
    few.set_node_attributes(graph := names if kind == "networkx" else cells)
    part = wd.detect(GRAPH, within=few, community=[0, 1], k=2)
    with pytest.raises(wd.InputError, match="overwrite=True"):
        part.set_node_attributes(graph)
    part.set_node_attributes(graph, overwrite=True)


def test_a_networkx_graph_has_only_the_last_result(few, many):
    graph, fresh = GRAPH.copy(), GRAPH.copy()
    few.set_node_attributes(graph)
    for each in (graph, fresh):
        each.remove_node(0)
        each.add_node("new", mine=1)
        many.set_node_attributes(each)
    assert dict(graph.nodes) == dict(fresh.nodes)
    assert (graph.nodes[39], graph.nodes["new"]) == ({}, {"mine": 1})
    graph.nodes[1]["community"] = "corrected"
    with pytest.raises(wd.InputError, match="under 'community',"):
        many.set_node_attributes(graph)


@pytest.mark.parametrize("name", ["community", "confidence", "shares"])
def test_an_anndata_column_of_the_users_is_kept(few, name):
    cells = new_cells()
    holder = cells.obsm if name == "shares" else cells.obs
    holder[name] = np.ones((40, 2) if name == "shares" else 40)
    with pytest.raises(wd.InputError, match=f"its own under '{name}'"):
        few.set_node_attributes(cells)
    assert ({*cells.obs, *cells.obsm, *cells.uns}, holder[name].min()) == ({"mine", name}, 1)
    few.set_node_attributes(cells, overwrite=True)
    assert cells.obs["community"].tolist() == few.to_pandas()["community"].astype(str).tolist()
    assert cells.obs["community"].cat.categories.tolist() == ["0", "1", "2", "3"]


def test_an_anndata_has_only_the_last_result(few, many):
    cells = new_cells()
    for result in (many, few, few, many):
        cells = cells[::-1][1:].copy()
        result.set_node_attributes(cells)
        assert ("confidence" in cells.obs) == (result is few)
    assert (list(cells.obs), cells.obsm["shares"].shape) == (["mine", "community"], (36, 3))
    cells.obs["community"] = cells.obs["community"].cat.rename_categories(["B", "T", "NK"])
    with pytest.raises(wd.InputError, match="under 'community',"):
        few.set_node_attributes(cells)
