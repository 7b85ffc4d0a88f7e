import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wdcmm_dask as wd

SHAPES = {
    "star": nx.star_graph(59),
    "clique": nx.complete_graph(47),
    "path": nx.path_graph(200),
    "caves": nx.connected_caveman_graph(12, 4),
}


def sizes_of(graph, **options):
    """Those of the communities, which are connected; and the unassigned nodes."""
    found = wd.detect(graph, k="many", **options).to_pandas()
    groups = found.groupby("community")["node"]
    assert all(nx.is_connected(graph.subgraph(nodes)) for _, nodes in groups)
    assert set(found["communities"].explode().dropna()) == set(groups.groups)
    assert (found["community"].isna() == (found["communities"].list.len() == 0)).all()
    return groups.size().tolist(), int(found["community"].isna().sum())


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("least", "most"), [(1, 10), (1, 1), (6, 1000), (3, 10), (10, 10)])
@pytest.mark.parametrize("levels", [False, True])
def test_the_limits_hold(shape, least, most, levels):
    sizes, unassigned = sizes_of(SHAPES[shape], min_size=least, max_size=most, levels=levels)
    assert least <= min(sizes) <= max(sizes) <= most
    if least == 1 or most == 1000:
        assert not unassigned
    elif shape != "star":
        assert unassigned <= len(SHAPES[shape]) * (0.5 if least == most else 0.05)


def test_a_clique_is_cut_into_few_even_parts():
    assert sizes_of(nx.complete_graph(48), max_size=20) == ([16, 16, 16], 0)


@given(seed=st.integers(0, 999), least=st.integers(1, 6), room=st.integers(0, 12))
def test_the_limits_hold_on_any_graph(seed, least, room):
    graph = nx.disjoint_union(nx.gnm_random_graph(80, 60 + seed % 200, seed), nx.complete_graph(20))
    sizes, _ = sizes_of(graph, min_size=least, max_size=least + room, seed=seed)
    assert least <= min(sizes) <= max(sizes) <= least + room


def test_a_small_component_is_unassigned_and_the_links_leave_it_out():
    graph = nx.disjoint_union(nx.ring_of_cliques(4, 6), nx.path_graph(2))
    graph.add_edge(24, 0, weight=-1)
    nx.set_edge_attributes(
        graph, {e: graph.edges[e].get("weight", 1) for e in graph.edges}, "weight"
    )
    result = wd.detect(graph, k="many", min_size=3)
    assert (result.k, result.run["unassigned"]) == (4, 2)
    assert result.links["weight"].tolist() == [1] * 4
    assert "below --min-size" in result.warnings[-1]


def test_a_least_size_that_nothing_reaches_is_refused():
    with pytest.raises(wd.InputError, match=r"largest community .* has 5 nodes"):
        wd.detect(nx.caveman_graph(3, 5), k="many", min_size=6)


def test_nearly_all_of_a_real_graph_is_assigned_and_stays_so(graphs):
    edges, limits = graphs / "levels" / "cora-full.parquet", {"max_size": 100, "min_size": 3}
    cold = wd.detect(edges, levels=True, **limits)
    warm = wd.detect(edges, levels=True, previous=cold, warm_start=True, seed=1, **limits)
    for result in (cold, warm):
        assert result.to_pandas()["community"].value_counts().between(3, 100).all()
        assert result.run["unassigned"] < 0.05 * result.run["nodes"]
    assert warm.run["previous"]["moved_nodes"] < 0.05 * warm.run["nodes"]
