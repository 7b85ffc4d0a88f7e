import networkx as nx
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import planted, write
from wdcmm_dask.spectral import exact

pytestmark = pytest.mark.filterwarnings("ignore:This estimate changes with the unit")

ESTIMATORS = ("nb", "bhac", "bha", "bhm", "bhmc")
# Qing's table. For Gahuku-Gama it gives 1 for nb and bhm, whose radius is infinite there.
PAPER = {
    "karate": [2, 2, 2, 2, 2],
    "dolphins": [2, 2, 2, 2, 2],
    "ukfaculty": [3, 3, 3, 3, 3],
    "polbooks": [2, 3, 3, 2, 3],
    "polblogs": [7, 8, 7, 7, 8],
    "slovene_parties": [None] * 5,
    "gahuku_gama": [None, 13, 12, None, None],
    "karate_weighted": [4, 4, 4, 4, 4],
    "train_bombing": [3, 4, 4, 3, 3],
    "les_miserables": [6, 7, 7, 6, 7],
    "us_airports_500": [147, 158, 158, 147, 147],
}


def estimates(edges):
    with wd.read_graph(edges) as graph:
        return [wd.estimate_k(graph, name) for name in ESTIMATORS]


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_table(graphs, name):
    edges = pd.read_parquet(graphs / "paper" / f"{name}.parquet")
    if name == "us_airports_500":
        # The paper's counts are those of the published arcs, both directions added up.
        edges["weight"] *= 2
    assert estimates(edges) == PAPER[name]


@pytest.mark.thorough
def test_the_iterative_solver_gives_the_same_counts(graphs, monkeypatch):
    monkeypatch.setattr(exact, "EXACT_NODES", 0)
    assert estimates(graphs / "paper" / "polblogs.parquet") == PAPER["polblogs"]


def test_on_worker_processes(processes, tmp_path, small_blocks):
    graph = wd.read_graph(write(tmp_path / "e", planted(nodes=1600)[0]), client=processes)
    assert [wd.estimate_k(graph, name) for name in ("nb", "bha")] == [4, 4]


def test_weights_get_a_warning():
    with pytest.warns(UserWarning, match="unit of the weights"):
        assert wd.estimate_k(nx.karate_club_graph()) == 4
    with pytest.warns(UserWarning, match="unit of the weights"):
        wd.estimate_k(nx.to_numpy_array(nx.karate_club_graph()) / 7)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(wd.ConvergenceWarning, match="more than 3"):
        assert wd.estimate_k(nx.ring_of_cliques(8, 6), most=3) == 3
