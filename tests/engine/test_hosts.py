"""A job on hosts that share neither a loopback device nor a scratch folder."""

import pytest

import wdcmm_dask as wd
from tests import hosts


@pytest.mark.skipif(not hosts.are_possible(), reason="test hosts need root and iproute2")
def test_three_unequal_hosts_give_the_result_of_threads(tmp_path):
    # Large enough for a block on each worker, and for moves that are made on all of them.
    edges, _ = wd.generate(tmp_path / "graph", nodes=170_000, k="many")
    with hosts.Hosts() as cluster:
        workers = [cluster.add_worker(threads) for threads in (1, 1, 2)]
        assert cluster.detect(edges, "--k", "many", "--out", tmp_path / "out").wait() == 0
        assert min(map(hosts.received, workers)) > 5e6
    found = wd.load(tmp_path / "out")
    assert found.run["losses"] == []
    assert found.to_pandas().equals(wd.detect(edges, k="many").to_pandas())
