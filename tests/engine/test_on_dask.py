"""A cluster that is used as Dask's documentation says."""

import asyncio
from collections import Counter

import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, get_client, get_task_stream

import wdcmm_dask as wd
from tests.engine.spot import Spot, once_at, repeated
from tests.helpers import TWO_TRIANGLES, planted, planted_many, write
from tests.services import LOOPBACK, scheme, until
from wdcmm_dask.engine import exchange
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session
from wdcmm_dask.graph import build

QUIET = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "protocol": f"{scheme()}://"}
QUIET |= {"threads_per_worker": 1}


@pytest.fixture(scope="module")
def spot(tmp_path_factory):
    with Spot(tmp_path_factory.mktemp("spot")) as cluster:
        yield cluster


@pytest.fixture
def edges(tmp_path):
    return write(tmp_path / "edges", planted()[0])


@pytest.fixture
def as_if_large(monkeypatch):
    """Lay the test's graph out as one with a thousand times the edges."""
    monkeypatch.setattr(build, "ONE_BLOCK_NONZEROS", 1000)
    monkeypatch.setattr(build, "WORTH_A_THREAD", 2500)


def workers_of(stream, name):
    return {task["worker"] for task in stream.data if name in key_split(task["key"])}


def test_an_adaptive_cluster_grows_and_all_are_used(edges, as_if_large, monkeypatch):
    with LocalCluster(n_workers=0, processes=False, **QUIET) as cluster:
        cluster.adapt(minimum=0, maximum=3, interval="50ms")
        with Client(cluster, set_as_default=False) as client, get_task_stream(client) as stream:
            # This stands for the seconds that a large graph's first step takes.
            once_at(monkeypatch, client, "read-chunk", lambda: client.wait_for_workers(3, 60))
            found = wd.detect(edges, k=4, client=client).to_pandas()
        until(lambda: not cluster.workers)
    assert len(workers_of(stream, "multiply-block")) == 3
    assert found.equals(wd.detect(edges, k=4).to_pandas())


def test_workers_that_join_take_their_part_from_the_next_stage(
    spot, edges, as_if_large, monkeypatch
):
    spot.have(1)
    once_at(monkeypatch, spot.client, "multiply-block", lambda: spot.have(3))
    with get_task_stream(spot.client) as stream:
        found = wd.detect(edges, k=4, client=spot.client).to_pandas()
    steps = Counter(task["worker"] for task in stream.data if "em-step" in task["key"][0])
    assert len(steps) == 3
    assert min(steps.values()) > steps.total() / 5
    assert found.equals(wd.detect(edges, k=4).to_pandas())


@pytest.mark.parametrize("spills", [False, True])
@pytest.mark.thorough(spills=[False])
def test_retiring_workers_repeats_nothing(spot, edges, small_blocks, request, caplog, spills):
    spot.have(3)
    expected, client = wd.detect(edges, k=4).to_pandas(), spot.client
    if spills:
        request.getfixturevalue("out_of_core")
    with get_task_stream(client) as stream, wd.read_graph(edges, client=client) as graph:
        held = wd.detect(graph, k=4)
        assert len(client.retire_workers(list(spot.workers)[:2])) == 2
        assert held.to_pandas().equals(expected)
        again = wd.detect(graph, k=4)
        assert again.to_pandas().equals(expected)
    assert (repeated(stream.data), again.run["losses"], caplog.text) == ([], [], "")


def test_the_task_stream_reads_as_the_paper_does(processes, edges, small_blocks):
    with get_task_stream(processes) as stream:
        wd.detect(edges, k="2:4", method="scd", client=processes)
    tasks = sorted(stream.data, key=lambda task: task["startstops"][-1]["start"])
    names = [key_split(task["key"]) for task in tasks]
    steps = ["load-read-chunk", "multiply-block", "corners-find-corners-here", "modularity-terms"]
    firsts = [next(at for at, name in enumerate(names) if step in name) for step in steps]
    assert firsts == sorted(firsts)
    assert len(workers_of(stream, "find-corners-here")) == 3


def test_dask_knows_the_size_of_the_blocks(processes, edges, small_blocks):
    before = sum(processes.nbytes().values())
    with wd.read_graph(edges, client=processes) as graph:
        # An edge has two entries, each with a column of four bytes and a weight of one.
        assert (sum(processes.nbytes().values()) - before) / graph.edges > 10


def test_a_run_inside_a_task_on_the_only_thread(spot, edges):
    def flow(edges):
        return wd.detect(edges, k=4, client=get_client()).to_pandas()

    spot.have(1)
    found = spot.client.submit(flow, edges).result(timeout=120)
    assert found.equals(wd.detect(edges, k=4).to_pandas())


def test_an_asynchronous_client_is_refused_with_a_remedy_that_works(spot, tmp_path):
    async def main():
        async with Client(spot.address, asynchronous=True) as client:
            for given in ({}, {"client": client}):
                with pytest.raises(wd.InputError, match=r"asyncio\.to_thread"):
                    wd.detect(edges, **given)
            return (await asyncio.to_thread(wd.detect, edges, k=2, client=client)).k

    spot.have(1)
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    assert asyncio.run(main()) == 2


@pytest.mark.parametrize("k", ["many", 4])
def test_halos_owners_and_the_grid_leave_the_result_alone(
    processes, small_blocks, large_levels, large_cluster, k
):
    edges = planted_many()[0]
    with get_task_stream(processes) as stream:
        found = wd.detect(edges, k=k, client=processes).to_pandas()
    assert found.equals(wd.detect(edges, k=k).to_pandas())
    assert workers_of(stream, "into-halo")
    assert workers_of(stream, "relay")


@pytest.mark.parametrize("one_hop", [16, 2])
def test_an_exchange_transposes(monkeypatch, one_hop):
    monkeypatch.setattr(exchange, "MOST_IN_ONE_HOP", one_hop)
    with (
        Client(n_workers=7, processes=False, set_as_default=False, **QUIET) as client,
        Session(client, ClusterOptions()) as session,
        session.job() as runner,
    ):
        for count, width in np.random.default_rng(0).integers(1, 16, (6, 2)).tolist():
            table = np.arange(count * width).reshape(count, width)
            parts = runner.map(list, table.tolist())
            assert runner.collect(list, runner.exchange(parts, width)) == table.T.tolist()
