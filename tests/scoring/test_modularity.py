import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, double_sum_modularity, held, planted, write, write_matrix


@given(
    seed=st.integers(0, 999),
    k=st.sampled_from([1, 3, 17, 300]),
    low=st.sampled_from([0, -1, -3]),
    structure=st.sampled_from(["assortative", "disassortative"]),
)
def test_equals_the_papers_double_sum(tmp_path, small_blocks, seed, k, low, structure):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(low, low + 2, (30, 30)) * (rng.random((30, 30)) < 0.5))
    dense = upper + np.triu(upper, 1).T
    cover = [set(np.flatnonzero(rng.random(30) < 1.5 / (k + 2)).tolist()) for _ in range(k)]
    path = write_matrix(tmp_path / "e", dense)
    score = wd.modularity(path, cover, structure=structure, self_loops="keep")
    sign = 1 if structure == "assortative" else -1
    assert score == pytest.approx(sign * double_sum_modularity(dense, cover), abs=1e-6)


def test_equals_networkx_on_a_partition(tmp_path, small_blocks):
    reference = nx.les_miserables_graph()
    partition = nx.community.louvain_communities(reference, seed=0)
    path = write(tmp_path / "e", nx.to_pandas_edgelist(reference))
    expected = nx.community.modularity(reference, partition)
    assert wd.modularity(path, partition) == pytest.approx(expected, abs=1e-6)


def test_every_k_of_a_sweep_can_be_recomputed(tmp_path, small_blocks):
    columns, _ = planted(nodes=60, degree=20, negative=0.3)
    graph = wd.read_graph(write(tmp_path / "e", columns))
    dense = held(graph)[1].toarray()
    sweep = wd.detect(graph, method="scd", k="2:19").sweep.set_index("k")["modularity"]
    for k in (2, 5, 17, 19):
        result = wd.detect(graph, method="scd", k=k, structure="assortative")
        rows = result.to_pandas().explode("communities").dropna()
        cover = rows.groupby("communities")["node"].agg(list)
        assert sweep[k] == pytest.approx(double_sum_modularity(dense, cover), abs=1e-6)
        assert wd.modularity(graph, result) == pytest.approx(result.modularity, abs=1e-6)


LABELS = pd.DataFrame({"node": list("abcdef"), "community": list("xxxyyy")})


@pytest.mark.parametrize(
    "memberships",
    [
        LABELS,
        pa.table(LABELS),
        dd.from_pandas(LABELS, npartitions=2),
        dict(LABELS.to_numpy()),
        LABELS.set_index("node")["community"],
        [set("abc"), set("def")],
        pa.table({"node": list("fedcba"), "communities": [[7]] * 3 + [[2, 2]] * 3}),
    ],
    ids=["pandas", "arrow", "dask", "mapping", "series", "sets", "lists"],
)
def test_forms_of_memberships(tmp_path, small_blocks, memberships):
    path = write(tmp_path / "e", TWO_TRIANGLES)
    assert wd.modularity(path, memberships) == pytest.approx(5 / 14)


@pytest.mark.parametrize(
    ("memberships", "message"),
    [
        ([set("abz")], "such as 'z'"),
        ([{1, 2}], "text ids.*integer ids"),
        (pd.DataFrame({"id": ["a"]}), "They need 'node'"),
        (3, "Give a Result"),
    ],
)
def test_memberships_that_do_not_fit(tmp_path, memberships, message):
    with pytest.raises(wd.InputError, match=message):
        wd.modularity(write(tmp_path / "e", TWO_TRIANGLES), memberships)
